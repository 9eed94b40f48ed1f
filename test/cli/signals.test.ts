// Signals that reach the command when its reader is stuck, or that a scheduler sends as a notice.
import { execFileSync } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { expect, onTestFinished, test, vi } from "vitest";
import { workspace } from "../support/pools.ts";
import { lastJson, listeningPorts, SKEIN, start, treeOf } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const FILES = {
  "flood.ts": `export default () => {
    console.error("printing");
    for (;;) console.log("x".repeat(1000));
  }`,
  "flood_job.ts": `export default { tasks: 1, run() {
    console.error("printing");
    for (;;) console.log("x".repeat(1000));
  } }`,
  "lines.ts": `export default (world) => {
    for (let line = 0; line < 5000; line++) console.log(world.rank, line, "x".repeat(1000));
  }`,
  "waits.ts": `export default async (_, { sleep, signal }) => {
    // Deno listens for SIGUSR1 once it has run for half a second.
    await sleep(700);
    console.log("waiting");
    while (!signal.aborted) await sleep(20);
    console.log("leaving");
  }`,
};

/** Whether some thread of the process is blocked in a write to a full pipe. */
const isStuck = (pid) =>
  execFileSync("sh", ["-c", `cat /proc/${pid}/task/*/wchan 2>/dev/null || true`], {
    encoding: "utf8",
  })
    .includes("pipe_write");

/** Starts the command with a pipe that nobody reads as its output. Resolves once that is full. */
async function withFullPipe(args) {
  const { cwd } = workspace(FILES);
  const pipe = join(cwd, "pipe");
  execFileSync("mkfifo", [pipe]);
  const held = openSync(pipe, "r+");
  onTestFinished(() => closeSync(held));
  const job = start(["sh", "-c", 'exec "$@" > pipe', "sh", ...SKEIN, ...args], { cwd });
  await vi.waitUntil(() => isStuck(job.pid), 60_000);
  return { job, pipe };
}

test.each([
  ["run -n 1 flood.ts", "SIGINT", 130],
  ["map --tasks 1000000 seq 100000", "SIGTERM", 143],
])("%s ends on %s although nobody reads its output", endsOnSignal);

test.each([
  ["run -n 1 flood.ts", "SIGTERM", 143],
  ["pool --workers 1 flood_job.ts", "SIGINT", 130],
  ["map --tasks 1 seq 100000", "SIGINT", 130],
])("%s ends on %s although nobody reads its output", SLOW, endsOnSignal);

async function endsOnSignal(line, signal, status) {
  const { job } = await withFullPipe(line.split(" "));
  job.signal(signal);
  expect(await job.ended).toMatchObject({
    status,
    stderr: expect.stringMatching(/bytes of output are dropped, since nobody was reading/),
  });
}

test("a reader that is slow loses no line, and holds the ranks up", async () => {
  const { job, pipe } = await withFullPipe(["run", "-n", "2", "lines.ts"]);
  job.signal("SIGUSR2");
  await job.until("is computing");
  const { stdout } = await start(["head", "-n", "10000", pipe]).ended;
  const seen = [0, 0];
  const isNext = ([rank, line, rest]) => Number(line) === seen[rank]++ && rest.length === 1000;
  const isWhole = stdout.trim().split("\n").every((line) => isNext(line.split(" ")));
  expect([isWhole, seen]).toEqual([true, [5000, 5000]]);
  expect((await job.ended).status).toBe(0);
});

test("SIGUSR1 opens no port in the command, a node or a sandbox, and ends none", async () => {
  const space = workspace(FILES);
  const flags = ["--invite-file", "invite"];
  const job = space.start(["run", "-n", "1", ...flags, "waits.ts"]);
  await job.until("waiting for 1 rank");
  const host = space.start(["join", "--workers", "1", ...flags]);
  await job.until("^waiting$");
  const pids = [job.pid, host.pid].flatMap(treeOf);
  // The two commands, the node and the sandbox.
  expect(pids).toHaveLength(4);
  const before = listeningPorts(pids);
  for (const pid of pids) process.kill(pid, "SIGUSR1");
  // This answer passes through all four, each of which has had its signal by then.
  job.signal("SIGUSR2");
  await job.until("rank 0 ");
  expect([[job.pid, host.pid].flatMap(treeOf), listeningPorts(pids)]).toEqual([pids, before]);
});

test("a task's own programs can still be sent SIGUSR1", async () => {
  const script = 'trap "echo caught" USR1; kill -USR1 $$';
  expect((await workspace().run(["map", "--tasks", "1", "sh", "-c", script])).stdout).toBe(
    "caught\n",
  );
});

test.each(["SIGUSR1", "usr2"])(
  "--leave-signal %s makes it mean SIGTERM, also if all get it",
  async (name) => {
    const job = workspace(FILES).start([
      "run",
      "-n",
      "1",
      "--json",
      "--leave-signal",
      name,
      "waits.ts",
    ]);
    await job.until("^waiting$");
    job.signalAll(`SIG${name.slice(-4).toUpperCase()}`);
    const ending = await job.ended;
    expect([ending.stdout.includes("leaving\n"), lastJson(ending).status]).toEqual([true, "done"]);
  },
);
