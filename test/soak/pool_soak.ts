// One pool for the whole soak. Its hosts come and go, but for one, which is watched.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { randomStream } from "../../src/random/random.ts";
import { pick } from "../fuzz/mutate.ts";
import { Command, FAILURE_TIMEOUT_MS, FOLDER, signal } from "./commands.ts";
import { term } from "./job.ts";

const HOSTS = 3;

export const POOLS = [{ name: "pool", run: soakPool }];

async function soakPool({ endMs, random, count, watch }) {
  const [first, current] = ["first.invite", "current.invite"].map((name) => join(FOLDER, name));
  const own = ["--json", "--workers", "1"];
  const starter = new Command([
    ...["pool", ...own, "--invite-file", first, "--failure-timeout", `${FAILURE_TIMEOUT_MS}ms`],
    ...["test/soak/job.ts", `${endMs}`],
  ]);
  await starter.until(() => starter.text.includes("others can join"));
  const keeper = new Command(["join", ...own, "--invite-file", first, "--write-invite", current]);
  await keeper.until(() => existsSync(current) && keeper.text.includes(" tasks"));
  watch("the pool's lasting host", keeper);

  const hosts = new Set([starter]);
  const freeze = (ms) => async (host) => {
    const target = pick(random, [-host.pid, ...host.nodes]);
    signal(target, "SIGSTOP");
    await sleep(ms);
    signal(target, "SIGCONT");
  };
  const end = (name, isWhole) => (host) => {
    hosts.delete(host);
    signal(isWhole ? -host.pid : host.pid, name);
    return host.until();
  };
  const faults = [
    ["kills", (host) => host.nodes.forEach((node) => signal(node, "SIGKILL"))],
    ["kills", end("SIGKILL", true)],
    ["kills", end("SIGKILL", false)],
    ["leaves", end("SIGTERM", false)],
    ["freezes", freeze(FAILURE_TIMEOUT_MS / 3)],
    ["freezes", freeze(FAILURE_TIMEOUT_MS * 2)],
  ];
  while (Date.now() < endMs - 10 * FAILURE_TIMEOUT_MS) {
    while (hosts.size < HOSTS) {
      hosts.add(new Command(["join", ...own, "--invite-file", current]));
      count("joins");
    }
    await sleep(6000 * random());
    const gone = [keeper, ...hosts].find((host) => !host.isRunning);
    if (gone) throw gone.failure(`ended early with ${gone.status}`);
    const [name, fault] = pick(random, faults);
    await fault(pick(random, [...hosts]));
    count(name);
  }
  await sleep(endMs - Date.now());

  for (const host of [keeper, ...hosts]) {
    const tasks = await checkSum(host);
    count("results");
    if (host === keeper) count("tasks", tasks);
  }
}

/** Checks the outcome of `job.ts`, and resolves to its number of tasks. */
export async function checkSum(command) {
  const { result, tasks } = await command.outcome();
  let sum = 0;
  for (let index = 0; index < tasks; index++) sum += term(index, randomStream(0, index));
  if (result.sum !== sum) throw command.failure(`did not give ${sum}`);
  return tasks;
}
