// Cores, memory, variables and files of tasks, on the starter and on a joiner.
import { existsSync, mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { size } from "../../src/cli/arguments.ts";
import { misfit, tasksAtOnce } from "../../src/pool/resources/fit.ts";
import { defaultHostMemory } from "../../src/pool/resources/host_memory.ts";
import { workspace } from "../support/pools.ts";
import { lastJson } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const GiB = 2 ** 30;
const shell = (flags, script) => ["map", ...flags.split(" "), "--", "sh", "-c", script, "sh"];
/** `tail` holds a line until it ends. The shell goes on after its death, and would succeed. */
const HOG = "head -c 400000000 /dev/zero | tail | sleep 60; echo survived";

test("a size has its unit, which is 1024 times the last", () => {
  const spellings = ["2G", "2 gb", "2GiB", "2048m", "'2G'", "2,0G"];
  expect(spellings.map(size)).toEqual(spellings.map(() => 2 * GiB));
  for (const text of ["4096", "G", "-1G", "4X", "1,024M", "10k"]) {
    expect(() => size(text)).toThrow();
  }
});

test("a host runs as many tasks as its cores and its memory allow", () => {
  const lent = { workers: 8, memoryBytes: 10 * GiB, isStrict: false };
  const needs = [{}, { cpus: 3 }, { memoryBytes: 4 * GiB }, { cpus: 4, memoryBytes: 6 * GiB }];
  expect(needs.map((one) => tasksAtOnce(one, lent))).toEqual([8, 2, 2, 1]);
  for (let workers = 1; workers < 100; workers++) {
    expect(tasksAtOnce({}, { workers, memoryBytes: 7 * GiB + 1, isStrict: true })).toBe(workers);
  }
  expect(misfit({ cpus: 8 }, lent)).toBeUndefined();
  expect(misfit({ cpus: 9 }, lent)).toMatch(/needs 9 workers.*lends 8/);
  expect(misfit({ memoryBytes: 11 * GiB }, lent)).toMatch(/needs 11 GiB.*lends 10 GiB/);
});

test("by default a host lends most of its memory, within the limit of any cgroup above it", () => {
  const lent = (files) => defaultHostMemory((path) => files[path] ?? "", 1000);
  expect(lent({})).toBe(900);
  expect(lent({
    "/proc/self/cgroup": "0::/slurm/job/step\n",
    "/sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
    "/sys/fs/cgroup/slurm/job/memory.max": "200\n",
  })).toBe(180);
  expect(lent({
    "/proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc\n",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes": "100\n",
  })).toBe(90);
});

test("libraries get a task's share of the cores, unless the user has said otherwise", async () => {
  const { run } = workspace();
  const threads = async (flags, env) => {
    const script = "echo $OMP_NUM_THREADS $OPENBLAS_NUM_THREADS $MKL_NUM_THREADS";
    const unset = { OMP_NUM_THREADS: undefined, OPENBLAS_NUM_THREADS: undefined };
    return (await run(shell(`--tasks 1 --workers 4 ${flags}`.trim(), script), { ...unset, ...env }))
      .stdout;
  };
  expect(await threads("")).toBe("1 1 1\n");
  expect(await threads("--cpus 3 -x MKL_NUM_THREADS=5")).toBe("3 3 5\n");
  expect(await threads("", { OMP_NUM_THREADS: "6" })).toBe("6 6 6\n");
});

test.each(["--cpus 3", "--memory 600M --host-memory 1G"])(
  "with %s, four workers on two nodes run one task at a time",
  async (flags) => {
    const { cwd, run } = workspace();
    const script = `mkdir "$LOCK" && sleep 0.2 && rmdir "$LOCK"`;
    const all = `--tasks 5 --workers 4 --nodes 2 --retries 0 ${flags}`;
    expect((await run(shell(all, script), { LOCK: join(cwd, "lock") })).status).toBe(0);
  },
);

test(
  "a job that cannot fit is refused, or waits for a joiner that is large enough",
  SLOW,
  async () => {
    const { cwd, run, start } = workspace();
    expect(await run(shell("--tasks 1 --workers 2 --cpus 3", "true"))).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("needs 3 workers (--cpus), and the host lends 2"),
    });
    const flags = "--tasks 1 --memory 2G --host-memory 1G --invite-file invite";
    const pool = start(shell(flags, "echo done"));
    await pool.until(/this host runs no task itself: a task needs 2 GiB[^]*others can join/);
    const joined = (memory) =>
      run(["join", "--allow-run", "--host-memory", memory, "--invite-file", join(cwd, "invite")]);
    expect(await joined("1.5G")).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("needs 2 GiB (--memory), and the host lends 1.5 GiB"),
    });
    expect((await joined("3G")).stderr).toContain("joined sh with 1 worker");
    expect(await pool.ended).toMatchObject({ status: 0, stdout: "done\n" });
  },
);

test.each([
  ["--memory 100M", "sh used more than the 100 MiB of memory that --memory allows"],
  ["--host-memory 200M --workers 2", "100 MiB of memory, its share of the host's --host-memory"],
])("with %s, a command whose child takes more fails and says so", async (flags, message) => {
  const ending = await workspace().run(shell(`--tasks 1 --retries 0 ${flags}`, HOG));
  expect(ending).toMatchObject({ status: 1, stdout: "", stderr: expect.stringContaining(message) });
});

test("a module's task that takes more than --memory fails alone", SLOW, async () => {
  const { run } = workspace({
    "job.ts": `const kept = [];
      export default { tasks: 3, onError: "skip", run(index) {
        while (index === 1 && kept.length < 100) kept.push(new Uint8Array(1e7).fill(1));
        while (index === 1);
        return index;
      } };`,
  });
  expect(lastJson(await run("pool --json --retries 0 --memory 300M job.ts")).failed).toEqual([
    { index: 1, message: "It used more than the 300 MiB of memory that --memory allows" },
  ]);
});

test("a SIGKILL that is not Skein's is put down to memory, as the likely cause", async () => {
  const { stderr } = await workspace().run(shell("--tasks 1 --retries 0", "kill -9 $$"));
  expect(stderr).toMatch(/killed by SIGKILL, most likely because its host ran out of memory/);
});

const READER = `import { readFileSync } from "node:fs";
import process from "node:process";
const table = readFileSync("data/table.txt", "utf8");
export default { tasks: 1, run: () => [table, process.env.STEPS, Deno.env.get("STEPS")] };`;

test("a module finds its variables and its files in a joiner's sandbox, with no grant", async () => {
  const starter = workspace({ "job.ts": READER });
  mkdirSync(join(starter.cwd, "data"));
  starter.write("data/table.txt", "1 2 3");
  const flags = "--workers 0 --invite-file invite --json --file data -x STEPS";
  const pool = starter.start(`pool ${flags} job.ts`, { STEPS: "500" });
  await pool.until(/others can join/);
  const host = await workspace().run(["join", "--invite-file", join(starter.cwd, "invite")]);
  expect(host.status).toBe(0);
  expect(lastJson(await pool.ended).result).toEqual([["1 2 3", "500", "500"]]);
});

test("a journal belongs to its variables and files", async () => {
  const { run, write } = workspace({ "job.ts": "export default { tasks: 1, run() {} }", "a": "1" });
  const resume = async (steps) =>
    (await run(`pool --journal state --file a -x STEPS=${steps} job.ts`)).stderr;
  await resume(1);
  expect(await resume(2)).toContain("other variables after -x");
  write("a", "2");
  expect(await resume(1)).toContain("the job's files have changed");
  expect((await run("pool --file ../a job.ts")).stderr).toContain("from the present folder");
});

test("a folder arrives with its empty folders, and links that lead nowhere are named", async () => {
  const { cwd, run } = workspace();
  mkdirSync(join(cwd, "model/out"), { recursive: true });
  symlinkSync("nowhere", join(cwd, "model/.#a.txt"));
  symlinkSync("..", join(cwd, "model/out/up"));
  const script = "find model; touch model/out/made";
  const { status, stdout, stderr } = await run(shell("--tasks 2 --workers 1 --file model", script));
  expect([status, stdout]).toEqual([0, "model\nmodel/out\n".repeat(2)]);
  expect(stderr).toMatch(/"model\/.#a.txt" \(a link that leads nowhere\).*"model\/out\/up"/);
  expect(existsSync(join(cwd, "model/out/made"))).toBe(false);
});

test("a program of a virtualenv is run where it is", async () => {
  const { cwd, run, write } = workspace();
  mkdirSync(join(cwd, ".venv/bin"), { recursive: true });
  write(".venv/pyvenv.cfg", "");
  write(".venv/bin/python", `#!/bin/sh\necho "$0"`);
  expect((await run("map --tasks 1 -- .venv/bin/python")).stdout).toBe(`${cwd}/.venv/bin/python\n`);
});
