// A pool or a program on a cluster whose hosts, the founder too, are killed and replaced.
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Command, FAILURE_TIMEOUT_MS, signal } from "./commands.ts";
import { checkSum } from "./pool_soak.ts";
import { checkpoints, checkTotal } from "./program_soak.ts";

const HOSTS = 3;
const MOST_KILLS = 3;
const POOL_MS = 20_000;
const STEPS = 500;

export const CLUSTERS = [{
  name: "cluster-pool",
  run: (soak) =>
    runOnCluster(soak, {
      args: () => ["pool", "test/soak/job.ts", `${Date.now() + POOL_MS}`],
      isUnderWay: (job) => job.text.includes(" tasks"),
      check: checkSum,
    }),
}, {
  name: "cluster-program",
  run: (soak) =>
    runOnCluster(soak, {
      args: () => [
        ...["run", "-n", `${HOSTS}`, "test/soak/program.ts"],
        JSON.stringify({ steps: STEPS, options: {} }),
      ],
      isUnderWay: (job, since) => checkpoints(job).some(({ index }) => index >= since),
      check: (job) => checkTotal(job, STEPS),
    }),
}];

async function runOnCluster({ random, count, folder }, { args, isUnderWay, check }) {
  const key = join(folder, "submit.key");
  let started = 0;
  async function startHost(command, greeting) {
    const host = new Command(
      [...command, "--workers", "1", "--invite-file", join(folder, "join.invite")],
      { XDG_CACHE_HOME: join(folder, `cache-${started++}`) },
    );
    await host.until(() => host.text.includes(greeting));
    if (!host.isRunning) throw host.failure(`ended early with ${host.status}`);
    return host;
  }
  const joiner = () => startHost(["join"], "joined a cluster");
  const ask = (...command) => new Command([...command, "--cluster", key]).success();

  const hosts = [await startHost(["cluster", "start", "--key-file", key], "others can join")];
  hosts.push(...await Promise.all(Array.from({ length: HOSTS - 1 }, joiner)));
  const [command, ...rest] = args();
  const flags = ["--cluster", key, "--detach", "--failure-timeout", `${FAILURE_TIMEOUT_MS}ms`];
  const [id] = (await new Command([command, ...flags, ...rest]).success()).match(/^\w+-\d+$/m);
  const job = new Command(["attach", "--json", "--cluster", key, id]);

  for (let kills = 0, since = 0; kills < MOST_KILLS; kills++) {
    await job.until(() => isUnderWay(job, since));
    await sleep(3000 * random());
    if (!job.isRunning) break;
    const [victim] = hosts.splice(Math.floor(random() * HOSTS), 1);
    if (!victim.isRunning) throw victim.failure(`ended early with ${victim.status}`);
    signal(-victim.pid, "SIGKILL");
    count("kills");
    hosts.push(await joiner());
    // Using the key file keeps its addresses current.
    await ask("status");
    since = job.text.length;
  }
  await check(job);
  count("results");
  await ask("cluster", "stop");
  for (const host of hosts) await host.success();
}
