import { writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import sin from "@stdlib/math-base-special-sin";
import { beforeAll, expect, inject, test, vi } from "vitest";
import { randomStream } from "../../src/random/random.ts";
import { DRAWS, DRAWS_JOB, FAST_BITS, FAST_BITS_JOB, jobFile } from "../support/pools.ts";
import { isRunning, lastJson, listeningPorts, ROOT, treeOf } from "../support/processes.ts";
import { folderWith, TYPESCRIPT_PROJECT } from "../support/projects.ts";
import { LIBRARY_OUTPUT, newProject } from "../support/user_project.ts";

const NODE = process.env.SKEIN_TEST_NODE;
const project = newProject();
const skein = (runtime, ...args) =>
  project.start([NODE, "node_modules/.bin/skein", ...args], { SKEIN_RUNTIME: runtime });

beforeAll(async () => {
  if (!NODE) throw new Error("Set SKEIN_TEST_NODE to the path of Node.js 24");
  expect((await project.setUp(NODE, "--version")).stdout).toMatch(/^v24\./);
  await project.install(inject("tarball"));
});

test("launch, runJob, openPool and the simulator work under Node.js 24", async () => {
  expect(lastJson(await project.start([NODE, "library.mts"]).ended)).toEqual(LIBRARY_OUTPUT);
});

test("so does the command", async () => {
  const [pool, sim] = [
    await skein("node", "pool", "--json", "--nodes", "2", "ep.ts", "S").ended,
    await skein("node", "sim", "shrinks.ts").ended,
  ];
  expect(lastJson(pool).result.pairs).toBe(13_176_389);
  expect([sim.status, sim.stdout]).toEqual([0, "true ProcFailedError 4\n"]);
});

test.each([["deno", "node"], ["node", "deno"]])(
  "a pool started under %s takes a host under %s, and the sum keeps its bits",
  async (starter, joiner) => {
    const flags = ["--json", "--invite-file", `${starter}.invite`, "--workers", "1"];
    const pool = skein(starter, "pool", ...flags, "both.ts");
    await pool.until("others can join");
    const guest = skein(joiner, "join", ...flags, ...joiner === "node" ? ["--allow-all"] : []);
    const { result, tasks } = lastJson(await pool.ended);
    let sum = 0;
    for (let index = 0; index < tasks; index++) sum += sin(randomStream(0, index).normal());
    expect(result).toEqual({ engines: ["deno", "node"], sum });
    expect(lastJson(await guest.ended).result).toEqual(result);
  },
);

test("one program has ranks under both, and Node.js runs its code only if told to", async () => {
  const flags = ["--invite-file", "program.invite"];
  const job = skein("deno", "run", "-n", "2", ...flags, "engines.ts");
  await job.until("waiting for 2 ranks");
  flags.push("--workers", "1");
  expect(await skein("node", "join", ...flags, "--allow-read").ended).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/cannot keep the job's code in a sandbox.*--allow-all/),
  });
  skein("node", "join", ...flags, "--allow-all");
  skein("deno", "join", ...flags);
  expect(await job.ended).toMatchObject({ status: 0, stdout: "deno,node 3\n" });
});

test.each(["simd", "plain"])(
  "rng and random (%s) have the known bits under Node.js",
  async (engine) => {
    const ending = await skein("node", "pool", "--json", join(ROOT, DRAWS_JOB), engine).ended;
    expect(lastJson(ending).result).toMatchObject(DRAWS);
  },
);

test("the fast functions and Sobol points have the known bits under Node.js", async () => {
  const ending = await skein("node", "pool", "--json", join(ROOT, FAST_BITS_JOB)).ended;
  expect(lastJson(ending).result).toEqual([FAST_BITS]);
});

test("large data and collected results work under Node.js, on threads and on a joiner", async () => {
  const job = jobFile(
    `{ tasks: [1, 2], data: () => new Uint8Array(1e8).fill(3), run: (at, { data }) => at * data.at(-at) }`,
  );
  expect(lastJson(await skein("node", "pool", "--json", job).ended).result).toEqual([3, 6]);
  const flags = ["--json", "--invite-file", "data.invite", "--workers"];
  await skein("node", "pool", ...flags, "0", job).until("others can join");
  expect(lastJson(await skein("node", "join", ...flags, "1", "--allow-all").ended).result).toEqual([
    3,
    6,
  ]);
});

test("Python jobs and persistent programs work under Node.js", async () => {
  const source = "tasks = 2\ndef run(input): return [bytes([input]), 2**70]";
  const job = join(folderWith({ "model.py": source }), "model.py");
  expect(lastJson(await skein("node", "pool", "--json", job).ended).result[1]).toEqual([
    { $Uint8Array: [1] },
    { $bigint: String(2n ** 70n) },
  ]);
  const echo = `while read -r line; do echo "{\\"value\\": $STEPS}"; done`;
  const flags = ["--persistent", "--tasks", "2", "-x", "STEPS=5"];
  expect((await skein("node", "map", ...flags, "sh", "-c", echo).ended).stdout).toBe("5\n5\n");
});

test("an ordinary TypeScript project's imports work under Node.js", async () => {
  const job = join(folderWith(TYPESCRIPT_PROJECT), "job.ts");
  expect(lastJson(await skein("node", "pool", "--json", job).ended).result).toEqual(["abcdefg"]);
});

test("under Node.js a journal and an output are locked, and a killed run's locks are free", async () => {
  const gate = join(project.folder, "gate");
  const waits = ["sh", "-c", 'echo began >&2; until [ -e "$0" ]; do sleep 0.05; done', gate];
  const map = (runtime, ...flags) => skein(runtime, "map", "--tasks", "1", ...flags, ...waits);
  const first = map("node", "--journal", "locked", "--output", "locked.csv");
  await first.until("began");
  expect((await map("node", "--journal", "locked").ended).stderr).toContain(
    "another run is using it",
  );
  expect((await map("deno", "--output", "locked.csv").ended).stderr).toContain(
    "another run is writing it",
  );
  first.signalAll("SIGKILL");
  await first.ended;
  writeFileSync(gate, "");
  expect((await map("node", "--journal", "locked", "--output", "locked.csv").ended).status).toBe(0);
});

test.each(["node", "deno"])(
  "started by Node.js to run under %s, no process opens a port on SIGUSR1, which can mean SIGTERM",
  async (runtime) => {
    const command = [
      "map",
      "--tasks",
      "1",
      "--json",
      "sh",
      "-c",
      "trap '' USR1; echo began >&2; exec sleep 100",
    ];
    const job = skein(runtime, ...command);
    await job.until("tasks? \\(");
    const pids = treeOf(job.pid);
    for (const pid of pids) process.kill(pid, "SIGUSR1");
    job.signal("SIGUSR2");
    await job.until("So far");
    expect([pids.filter(isRunning), listeningPorts(pids)]).toEqual([pids, []]);
    const leaving = skein(runtime, ...command.toSpliced(1, 0, "--leave-signal", "USR1"));
    await leaving.until("began");
    leaving.signal("SIGUSR1");
    expect(lastJson(await leaving.ended)).toEqual({ status: "left" });
  },
);

test("under Node.js the command ends on SIGINT although nobody reads its output", async () => {
  const line =
    '"$0" node_modules/.bin/skein map --tasks 1 sh -c "echo began >&2; seq 1000000" | sleep 100';
  const job = project.start(["sh", "-c", line, NODE], { SKEIN_RUNTIME: "node" });
  await job.until("^began");
  const [, command] = treeOf(job.pid);
  // The node ends once the task is done, and its output is then on its way.
  await vi.waitUntil(() => treeOf(command).length === 1, 60_000);
  process.kill(command, "SIGINT");
  await job.until("bytes of output are dropped");
  await vi.waitUntil(() => !isRunning(command), 60_000);
});
