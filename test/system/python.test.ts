// Jobs in Python, on one host.
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openPool, runJob } from "../support/installed.ts";
import { isRunning, lastJson, onTerminal, ROOT, temporaryFolder } from "../support/processes.ts";
import { PYTHON, pythonSpace, SYSTEM_PYTHON } from "../support/python.ts";

const linesOf = (text) => text.trim().split("\n").map((line) => JSON.parse(line));
const jobOf = (source) => join(pythonSpace({ "model.py": source }).cwd, "model.py");

test("what `skein init python` writes runs without NumPy, and estimates π", async () => {
  const { cwd, run } = pythonSpace();
  execFileSync(SYSTEM_PYTHON, ["-m", "venv", "--without-pip", join(cwd, "bare")]);
  const [, line] = /npx skein (.*)/.exec((await run("init python")).stderr);
  const { stdout } = await run(line, { SKEIN_PYTHON: "bare" });
  const [, , mean, error] = stdout.split("\n")[1].split(",");
  expect(Math.abs(mean - Math.PI)).toBeLessThan(4 * error);
});

test("the tutorial prints what it says, and its model is the example", async () => {
  const page = readFileSync(join(ROOT, "docs/first-python-job.md"), "utf8");
  const [, code] = /^```python\n# outbreak.py\n(.*?)^```/ms.exec(page);
  const [, line, shown] = /^```console\n\$ npx skein (.*?)\n(.*?)^```/ms.exec(page);
  for (const source of [code, readFileSync(join(ROOT, "examples/outbreak.py"), "utf8")]) {
    const { cwd } = pythonSpace({ "outbreak.py": source });
    const { stdout } = await onTerminal(line.split(" "), { cwd, env: { SKEIN_PYTHON: PYTHON } })
      .ended;
    expect(stdout.replaceAll("\r", "")).toContain(shown);
  }
});

test.each([PYTHON, SYSTEM_PYTHON])(
  "values arrive in JavaScript as they are, from %s",
  async (python) => {
    const job = jobOf(`
    import collections
    import numpy as np

    tasks = 1
    Point = collections.namedtuple("Point", "x y")

    def run(input, task):
        return {
            "plain": [None, True, "é\\n😀", -0.0, float("nan"), -float("inf"), 2**70, (1, 2.5)],
            "scalars": [np.float32(1.5), np.int64(7), np.bool_(False), np.array(3.0), np.str_("a")],
            "floats": np.arange(6.0)[::2],
            "matrix": np.arange(6, dtype=">i2").reshape(2, 3).T,
            "others": [np.array([2**62]), np.array([True, False]), np.array(["a"]), np.zeros((2, 0))],
            "keys": collections.Counter([1, 1, np.int64(2)]),
            "named": Point(1, b"ab"),
            "own": {"$array": 1},
        }`);
    expect((await runJob(job, { python })).result).toEqual([{
      plain: [null, true, "é\n😀", -0, NaN, -Infinity, 2n ** 70n, [1, 2.5]],
      scalars: [1.5, 7, false, 3, "a"],
      floats: Float64Array.of(0, 2, 4),
      matrix: [Int16Array.of(0, 3), Int16Array.of(1, 4), Int16Array.of(2, 5)],
      others: [BigInt64Array.of(2n ** 62n), [true, false], ["a"], [
        Float64Array.of(),
        Float64Array.of(),
      ]],
      keys: { 1: 2, 2: 1 },
      named: { x: 1, y: Uint8Array.of(97, 98) },
      own: { $array: 1 },
    }]);
  },
);

test("inputs keep their types: those of the job's own list, and a table's floats", async () => {
  const { run, read } = pythonSpace({
    "model.py": `
      import numpy as np
      tasks = [1.0, (1, "a"), np.eye(2, dtype="f4"), {1: np.int8(2)}, 2**70]
      def run(input):
          return repr(input).replace("\\n", "")`,
    "in.csv": "n,beta,x\n1e3,1,2.0\n5,0.5,3.0\n",
  });
  const valuesOf = async (flags) => lastJson(await run(`pool --json ${flags}model.py`)).result;
  expect(await valuesOf("")).toEqual([
    "1.0",
    "(1, 'a')",
    "array([[1., 0.],       [0., 1.]], dtype=float32)",
    "{1: np.int8(2)}",
    "1180591620717411303424",
  ]);
  expect((await valuesOf("--input in.csv --grid g=0:1:0.5 "))[0]).toBe(
    "{'n': 1000, 'beta': 1.0, 'x': 2.0, 'g': 0.0}",
  );
  await run("pool --output out.csv model.py");
  expect(read("out.csv")).toContain(`\n"[[1,0],[0,1]]",`);
});

test("an open pool takes arrays, rejects with Python's exception, and cancels", async () => {
  const job = jobOf(`
    import time
    def run(input, task):
        if input == "sleep":
            time.sleep(600)
        input["x"] *= 2
        return input`);
  await using pool = await openPool(job, { python: PYTHON, workers: 1 });
  const stop = new AbortController();
  const sleeping = pool.run("sleep", { signal: stop.signal });
  const doubled = pool.run({ x: Float32Array.of(1, 2), n: 2n ** 64n });
  stop.abort();
  await expect(sleeping).rejects.toThrow();
  expect(await doubled).toEqual({ x: Float32Array.of(2, 4), n: 2n ** 64n });
  const error = await pool.run({}).catch((error) => error);
  expect([error.code, error.cause.name, error.cause.message]).toEqual([
    "TASK_FAILED",
    "KeyError",
    "'x'",
  ]);
  expect(error.message).toMatch(/Traceback.*\n +File "model.py", line 5, in run/);
  await expect(pool.run({ x: new Set() })).rejects.toThrow(`Cannot send input["x"]: it is a Set`);
  const inputs = Array.from({ length: 2000 }, (_, x) => ({ x: x % 100 ? x : Int8Array.of(1) }));
  expect(await Array.fromAsync(pool.map(inputs))).toEqual(
    inputs.map((_, x) => ({ x: x % 100 ? 2 * x : Int8Array.of(2) })),
  );
});

test("each way of failing costs its own try and no other, and names its cause", async () => {
  const { run, read } = pythonSpace({
    "model.py": `
      import ctypes, os, sys, time
      tasks = 7000
      on_error = "skip"

      def divide(x):
          return 1 / x

      def run(input, task):
          if input == 500: divide(0)
          if input == 1500: sys.exit(3)
          if input == 2500: ctypes.string_at(0)
          if input == 3500: time.sleep(600)
          if input == 4500: return {"peaks": [1, {2}]}
          if input == 5500: kept = b"1" * 10**9; time.sleep(600)
          if input == 6500: os.write(3, b"noise\\n")
          return [input, os.getpid()]`,
  });
  const flags = "--workers 1 --retries 0 --task-timeout 3s --memory 200M --output out.jsonl";
  expect((await run(`pool ${flags} model.py`)).status).toBe(0);
  const rows = linesOf(read("out.jsonl"));
  expect(rows.flatMap(({ index, error }) => error ? [[index, error]] : [])).toEqual([
    [
      500,
      expect.stringMatching(
        /^Traceback.*\n +File "model.py", line 9[^]*line 6, in divide[^]*\nZeroDiv/,
      ),
    ],
    [1500, expect.stringContaining("Python exited with status 3")],
    [2500, expect.stringMatching(/killed by SIGSEGV[^]*model.py", line 11 in run/)],
    [3500, expect.stringContaining("longer than the task timeout of 3000 ms")],
    [4500, expect.stringContaining("Cannot send value['peaks'][1]: it is of the type set")],
    [5500, expect.stringContaining("more than the 200 MiB of memory that --memory allows")],
    [6500, expect.stringContaining(`wrote the line "noise", which is not JSON`)],
  ]);
  const done = rows.filter(({ value }) => value);
  expect(done.filter(({ index, value }) => value[0] !== index)).toEqual([]);
  expect(new Set(done.map(({ value }) => value[1])).size).toBe(6);
});

test.each([
  ["tasks = 1", "", 2, /Cannot run model.py: it has no function "run"/],
  ["def run(a, b, c): pass", "", 2, /"run" must take \(input, task\), and it takes \(a, b, c\)/],
  ["def run(a, b): pass", "", 2, /it has no "tasks"/],
  ["tasks = 1e3\ndef run(a, b): pass", "", 2, /must be a whole number or a list, not 1000.0/],
  ["tasks = [1, {'a': len}]\ndef run(a): pass", "", 2, /cannot send tasks\[1\]\['a'\]/],
  ["import no_such_thing", "", 2, /lacks the package no_such_thing/],
  ["def run(:", "", 1, /File "model.py", line 1[^]*SyntaxError/],
  ["raise SystemExit(5)", "", 1, /while it was being imported, Python exited with status 5/],
  ["", "--python /no/python ", 2, /cannot start \/no\/python: there is no such program/],
  ["", "--browser ", 2, /A browser cannot run model.py/],
])("%j %s is refused at the start", async (source, flags, status, message) => {
  const ending = await pythonSpace({ "model.py": source }).run(`pool ${flags}model.py`);
  expect(ending).toMatchObject({ status, stderr: expect.stringMatching(message) });
});

test("the interpreter is the one that is named, or the active virtualenv, or .venv beside the job", async () => {
  const { cwd, run } = pythonSpace({
    "model.py": "import sys\ntasks = 1\ndef run(input): return sys.prefix",
  });
  for (const name of [".venv", "active", "named"]) {
    execFileSync(PYTHON, ["-m", "venv", "--without-pip", join(cwd, name)]);
  }
  const prefixOf = async (flags, active = "") =>
    lastJson(await run(`pool --json ${flags}model.py`, { SKEIN_PYTHON: "", VIRTUAL_ENV: active }))
      .result[0];
  const active = join(cwd, "active");
  expect(await prefixOf("")).toBe(join(cwd, ".venv"));
  expect(await prefixOf("", active)).toBe(active);
  expect(await prefixOf("--python named/bin/python ", active)).toBe(join(cwd, "named"));
});

test("print works, BLAS has one thread, and a generator that tasks share is warned of", async () => {
  const { stdout, stderr } = await pythonSpace({
    "model.py": `
      import os
      import numpy as np
      tasks = 200
      shared = np.random.default_rng(1)
      def run(input, task):
          np.linalg.solve(np.eye(200), shared.random(200))
          print("task", input, "has", len(os.listdir("/proc/self/task")), *task.args)
      if __name__ == "__main__":
          print("main")`,
  }).run("pool --output out.csv model.py thread");
  expect(new Set(stdout.trim().split("\n"))).toEqual(
    new Set(Array.from({ length: 200 }, (_, at) => `task ${at} has 1 thread`)),
  );
  expect(stderr).toMatch(/warning: tasks draw from "shared"/);
});

test("random numbers depend on the seed, the row and the repeat, in every release", async () => {
  const job = jobOf(`
    import random
    import numpy as np
    tasks = 2
    def run(input, task):
        return [task.rng.random(), task.seed, random.random(), np.random.random()]`);
  const [first, second] = (await runJob(job, { python: PYTHON, seed: 7 })).result;
  const expected = execFileSync(PYTHON, [
    "-c",
    `import json, random, numpy.random as r
print(json.dumps([r.Generator(r.PCG64(r.SeedSequence(7, spawn_key=(1, 0)))).random(), ${second[1]},
  random.Random(${second[1]}).random(), r.RandomState(${second[1]}).random()]))`,
  ]);
  expect(second).toEqual(JSON.parse(expected));
  expect(first.filter((number) => second.includes(number))).toEqual([]);
  const study = async (commonRandom) =>
    (await runJob(job, { python: PYTHON, repeat: 20, commonRandom })).result
      .map((row) => row["value[0].mean"]);
  expect([new Set(await study(true)).size, new Set(await study(false)).size]).toEqual([1, 2]);
});

test("the global generators are seeded for the import and for each task, in Numba too", async () => {
  const job = jobOf(`
    import numpy as np
    DATA = np.random.normal()
    tasks = 2
    def run(input):
        import numba, random
        draw = numba.njit(lambda: (np.random.random(), random.random()))
        return [DATA, np.random.random(), random.random(), *draw()]`);
  const [one, two] = [1, 2].map(async (workers) =>
    (await runJob(job, { python: PYTHON, workers })).result
  );
  expect(await two).toEqual(await one);
  expect(new Set((await one).flat()).size).toBe(9);
});

test("a task may spawn processes or go to another folder, and a generator in an object is found", async () => {
  const { cwd, run, read } = pythonSpace({
    "model.py": `
      import multiprocessing, os, random
      import numpy as np
      class Model:
          def __init__(self):
              self.rng = random.Random(1)
      model = Model()
      tasks = 2
      def square(x):
          return x * x
      def run(input):
          model.rng.random()
          folder = os.getcwd()
          os.chdir("..")
          with multiprocessing.get_context("spawn").Pool(1) as pool:
              return [folder, np.array(pool.map(square, [2, 3]))]`,
  });
  const { stderr } = await run("pool --workers 1 --output out.jsonl model.py");
  expect(linesOf(read("out.jsonl")).map(({ value }) => value)).toEqual([[cwd, [4, 9]], [cwd, [
    4,
    9,
  ]]]);
  expect(stderr).toContain(`tasks draw from "model.rng"`);
});

test("an edit during a run does not leave the old code in Numba's cache", async () => {
  const { run } = pythonSpace({
    "model.py": `
      import os, pathlib
      tasks = 1
      def run(input):
          source = pathlib.Path("kernel.py")
          source.write_text(source.read_text().replace("10", "20"))
          import kernel
          return kernel.value()`,
    "kernel.py": "import numba\n@numba.njit(cache=True)\ndef value(): return 10",
  });
  for (const value of [10, 20]) {
    expect(lastJson(await run("pool --json model.py")).result).toEqual([value]);
  }
});

test("--verify finds a task that is not deterministic", async () => {
  const { stderr } = await pythonSpace({
    "model.py": "import os\ndef run(input): return int.from_bytes(os.urandom(4), 'big')",
  }).run("pool --repeat 50 --verify 100% model.py");
  expect(stderr).toMatch(/not deterministic/);
});

test("the dashboard shows a study's means", async () => {
  const pool = pythonSpace({ "model.py": "def run(input): return {'size': 2.5}" })
    .start("pool --repeat 1000000000 --dashboard model.py");
  const [[, link]] = await pool.until(/dashboard is at (\S+)/);
  const status = async () => await (await fetch(link.replace("/?", "/status?"))).text();
  await expect.poll(status, { timeout: 30_000 }).toMatch(
    /"job":"model.py".*"name":"size".*"mean":2.5/,
  );
});

test("edits during a run change nothing, and a journal knows the modules that the job needs", async () => {
  const { run, write } = pythonSpace({
    "model.py": `
      import os
      tasks = 2
      def run(input, task):
          import helper
          if input == 0 and not os.path.exists("edited"):
              open("edited", "w").close()
              open(helper.__file__, "w").write("X = 2")
              os._exit(1)
          return helper.X`,
    "helper.py": "X = 1",
    "plot.py": "",
  });
  const line = "pool --json --workers 1 --journal state model.py";
  expect(lastJson(await run(line)).result).toEqual([1, 1]);
  expect((await run(line)).stderr).toContain("the job's files have changed");
  write("helper.py", "X = 1\n");
  write("plot.py", "# The job does not import this.");
  expect(lastJson(await run(line)).result).toEqual([1, 1]);
  expect((await run(line, { SKEIN_PYTHON: SYSTEM_PYTHON })).status).toBe(0);
});

test("no interpreter outlives a killed command, nor does what it has started", async () => {
  const { start } = pythonSpace({
    "model.py": `
      import os, subprocess, time
      tasks = 1
      def run(input, task):
          print("pids", os.getpid(), subprocess.Popen(["sleep", "600"]).pid)
          time.sleep(600)`,
  });
  const pool = start("pool model.py");
  const [[, ...pids]] = await pool.until(/^pids (\d+) (\d+)/);
  pool.signal("SIGKILL");
  await pool.ended;
  await expect.poll(() => pids.filter(isRunning), { timeout: 10_000 }).toEqual([]);
});

test("journals of version 6 go on from a Python task's checkpoint, and from a command's files", async () => {
  const cwd = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples/journal_v6"), cwd, { recursive: true });
  const space = pythonSpace({ "model.py": readFileSync(join(cwd, "model.txt"), "utf8") });
  const python = await space.run(["pool", "--json", "--journal", join(cwd, "python"), "model.py"]);
  const fresh = await space.run("pool --json model.py");
  expect(lastJson(python).result).toEqual(
    lastJson(fresh).result.map(([draws]) => [draws, "restored"]),
  );
  const script = "cat state || { echo stored > state; sleep 600; }";
  const flags = ["--tasks", "1", "--checkpoint", "state", "--journal", join(cwd, "command")];
  expect((await space.run(["map", ...flags, "--", "sh", "-c", script])).stdout).toBe("stored\n");
});
