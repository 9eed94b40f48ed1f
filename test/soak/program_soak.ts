// Resilient programs, one after another, each under as many faults as it is promised to bear.
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pick } from "../fuzz/mutate.ts";
import { Command, FAILURE_TIMEOUT_MS, FOLDER, signal } from "./commands.ts";
import { fold, share } from "./program.ts";

const KINDS = [
  { ranks: 4, options: { rollback: "global" } },
  { ranks: 4, options: { rollback: "local" } },
  { ranks: 6, options: { repair: "shrink", store: { parity: 1 } } },
  { ranks: 4, options: { store: { directory: join(FOLDER, "checkpoints") } } },
  { ranks: 3, options: { sparesOnly: true }, isJoined: true },
];
const STEPS = 1000;

export async function soakPrograms(soak) {
  for (let round = 0; Date.now() < soak.endMs; round++) {
    await runOne(soak, KINDS[round % KINDS.length], round);
  }
}

async function runOne({ random, count }, { ranks, options, isJoined }, round) {
  const invite = ["--invite-file", join(FOLDER, `${round}.invite`)];
  const job = new Command([
    ...["run", "--json", "-n", `${ranks}`, ...isJoined ? invite : ["--nodes", `${ranks}`]],
    ...["--failure-timeout", `${FAILURE_TIMEOUT_MS}ms`, "test/soak/program.ts"],
    ...[`${STEPS}`, JSON.stringify(options)],
  ]);
  const all = (pattern) => [...job.text.matchAll(pattern)];
  const latest = () => all(/after (\d+) recoveries on (\d+)/g).at(-1)?.slice(1).map(Number) ?? [-1];
  const joiner = () => (count("joins"), new Command(["join", "--workers", "1", ...invite]));
  if (isJoined) await job.until(() => job.text.includes("waiting for"));
  const hosts = isJoined ? Array.from({ length: ranks }, joiner) : [];

  for (let recoveries = -1; job.isRunning;) {
    await job.until(() => latest()[0] > recoveries);
    const spare = isJoined && job.isRunning ? joiner() : undefined;
    const spares = all(/has come/g).length;
    if (spare) await job.until(() => all(/has come/g).length > spares);
    await sleep(2000 * random());
    if (!job.isRunning || latest()[1] < 3) break;

    [recoveries] = latest();
    const victim = isJoined
      ? -hosts.splice(Math.floor(random() * ranks), 1, spare)[0].pid
      : pick(random, job.nodes);
    if (victim === undefined) break;
    const name = random() < 0.7 ? "kills" : "freezes";
    signal(victim, name === "kills" ? "SIGKILL" : "SIGSTOP");
    await job.until(() => latest()[0] > recoveries);
    signal(victim, "SIGCONT");
    count(name);
  }

  let total = 0;
  for (let step = 0; step < STEPS; step++) total = fold(total, share(step, 0, 1));
  const values = (await job.outcome()).ranks.filter(({ status }) => status === "returned");
  if (values.length === 0 || values.some(({ value }) => value !== total)) {
    throw job.failure(`did not give ${total}`);
  }
  count("results checked");
}
