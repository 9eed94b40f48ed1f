// Resilient programs, each under as many faults as it is promised to bear.
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pick } from "../fuzz/mutate.ts";
import { Command, FAILURE_TIMEOUT_MS, FOLDER, signal } from "./commands.ts";
import { expectedTotal } from "./program.ts";

export const PROGRAMS = [
  { name: "global", ranks: 4, options: { rollback: "global" } },
  { name: "local", ranks: 4, options: { rollback: "local" } },
  { name: "shrink", ranks: 6, options: { repair: "shrink", store: { parity: 1 } } },
  { name: "directory", ranks: 4, options: { store: { directory: join(FOLDER, "checkpoints") } } },
  { name: "spares", ranks: 3, options: { sparesOnly: true }, isJoined: true },
  { name: "mixed", ranks: 6, nodes: 3, isMixed: true },
  { name: "elastic", ranks: 3, options: { elastic: true }, isJoined: true },
  { name: "resume", ranks: 4, restarts: 2 },
].map((kind) => ({
  name: kind.name,
  run: (soak) => runOne(soak, kind),
  // Hosts that join run their ranks in sandboxes, which have no lanes.
  needs: kind.isJoined ? ["joins"] : ["lanes", "resets", ...kind.restarts ? ["resumes"] : []],
}));

export const checkpoints = (job) => job.all(/after (\d+) recoveries on (\d+)/g);

export async function checkTotal(job, steps) {
  const total = expectedTotal(steps);
  const values = (await job.outcome()).ranks.filter(({ status }) => status === "returned");
  if (values.length === 0 || values.some(({ value }) => value !== total)) {
    throw job.failure(`did not give ${total}`);
  }
}

async function runOne(soak, kind) {
  const { random, count, folder, isFirst } = soak;
  const { ranks, nodes = ranks, options = {}, isJoined, isMixed, restarts = 0 } = kind;
  // The first run of each kind is short, so that a short soak reaches them all.
  const steps = isFirst ? 350 : 1000;
  const invite = ["--invite-file", join(folder, "invite")];
  const start = (...flags) =>
    new Command([
      ...["run", "--json", "-n", `${ranks}`, ...isJoined ? invite : ["--nodes", `${nodes}`]],
      ...["--failure-timeout", `${FAILURE_TIMEOUT_MS}ms`, ...flags, "test/soak/program.ts"],
      JSON.stringify({ steps, options, isMixed, resetsLanes: !isJoined }),
    ]);
  const tally = (job) => {
    count("lanes", job.lanes >> 1);
    for (const [, resets] of job.all(/^reset (\d+) lanes/gm)) count("resets", Number(resets));
    if (job.text.includes("resuming from")) count("resumes");
  };

  let job = start();
  for (let left = restarts; left > 0; left--) {
    await job.until(() => checkpoints(job).length >= 2);
    await sleep(1000 * random());
    if (!job.isRunning) break;
    signal(-job.pid, "SIGKILL");
    await job.until();
    tally(job);
    job = start("--resume");
  }
  await strike(soak, kind, job, invite);
  await checkTotal(job, steps);
  tally(job);
  count("results");
}

/** Kills or freezes one node or host after another, with a checkpoint between any two. */
async function strike({ random, count }, { ranks, options, isJoined }, job, invite) {
  const latest = () => checkpoints(job).at(-1)?.slice(1).map(Number) ?? [-1];
  const joiner = () => (count("joins"), new Command(["join", "--workers", "1", ...invite]));
  if (isJoined) await job.until(() => job.text.includes("waiting for"));
  const hosts = isJoined ? Array.from({ length: ranks }, joiner) : [];

  for (let recoveries = -1; job.isRunning;) {
    await job.until(() => latest()[0] > recoveries);
    const spare = isJoined && job.isRunning ? joiner() : undefined;
    const spares = job.all(/has come/g).length;
    const hasCome = () =>
      options.elastic ? latest()[1] > ranks : job.all(/has come/g).length > spares;
    if (spare) await job.until(hasCome);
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
    if (latest()[0] > recoveries) count(name);
    // A node that wakes to find itself expelled must exit, and is no victim for the next fault.
    await job.until(() => !job.nodes.includes(victim));
  }
}
