// Jobs in Python on joiners and clusters, and clusters that share their hosts between all kinds of job.
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { clusterFiles } from "../support/clusters.ts";
import { fakeSsh } from "../support/fake_ssh.ts";
import { makeHosts } from "../support/namespaces.ts";
import { lastJson, ROOT, SKEIN, start, temporaryFolder } from "../support/processes.ts";
import { dedent, PYTHON, pythonSpace, SYSTEM_PYTHON } from "../support/python.ts";

const lend = (starter, flags = [], env = {}) =>
  pythonSpace().start(
    ["join", "--workers", "1", "--invite-file", join(starter.cwd, "invite"), ...flags],
    env,
  );

const MODEL = `
  import os, sys, time
  import numpy as np
  print("imported", os.getpid(), file=sys.stderr)

  def run(input, task):
      from parts.noise import draw
      time.sleep(0.01)
      walk = input["drift"] + draw(task.rng) + np.random.normal()
      return {"end": walk.sum(), "names": len({"a", "b"}), "top": np.sort(walk)[-2:]}`;

function modelSpace() {
  const space = pythonSpace({ "model.py": MODEL, "in.csv": "drift\n0\n0.5\n1\n2\n" });
  mkdirSync(join(space.cwd, "parts"));
  space.write("parts/noise.py", "def draw(rng): return rng.normal(size=100)\n");
  return space;
}

test("a NumPy model gives the same file on one worker, and on three hosts under chaos with the command killed", async () => {
  const space = modelSpace();
  const study = "pool --input in.csv --grid n=1:10:1 --repeat 40";
  const alone = await space.run(`${study} --workers 1 --output alone.csv model.py`);
  // The starter imports the job once more, to find its tasks.
  expect(alone.stderr.match(/^imported/gm)).toHaveLength(2);
  const flags = "--workers 2 --nodes 2 --chaos 1s --invite-file invite --journal state";
  const line = `${study} ${flags} --output out.csv model.py`;
  const first = space.start(line);
  await first.until(/others can join/);
  const hosts = [lend(space, ["--allow-run"]), lend(space, ["--allow-run"])];
  await Promise.all(hosts.map((host) => host.until(/^imported/)));
  await first.until(/was killed by SIGKILL; starting another/);
  // The joiners would finish the job by themselves.
  for (const host of hosts) host.signalAll("SIGSTOP");
  first.signalAll("SIGKILL");
  expect((await first.ended).status).toBe("SIGKILL");
  const second = space.start(line);
  await second.until(/others can join/);
  for (const host of hosts) host.signalAll("SIGCONT");
  expect((await second.ended).status).toBe(0);
  expect(space.read("out.csv").split("\n")).toHaveLength(42);
  expect(space.read("out.csv")).toBe(space.read("alone.csv"));
});

test("each worker of a joiner imports once, and finds the job's modules and files", async () => {
  const space = pythonSpace({ "table.txt": "3" });
  mkdirSync(join(space.cwd, "models"));
  space.write(
    "models/model.py",
    dedent(`
      import os, pathlib, helper
      print("imported")
      tasks = 3000
      near = (pathlib.Path(__file__).parent.parent / "table.txt").read_text()
      def run(input, task):
          open("plot.png", "w").close()
          return helper.X + int(near) + int(open("table.txt").read()) + int(os.environ["STEPS"])`),
  );
  space.write("models/helper.py", "X = 1\n");
  const flags = "--json --workers 0 --invite-file invite --file table.txt -x STEPS=500";
  const pool = space.start(`pool ${flags} models/model.py`);
  await pool.until(/others can join/);
  expect(await lend(space).ended).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("join with --allow-run"),
  });
  const host = await lend(space, ["--allow-run"]).ended;
  const ending = await pool.ended;
  expect(new Set(lastJson(ending).result)).toEqual(new Set([507]));
  expect(host.stdout.match(/^imported/gm)).toHaveLength(1);
  expect(ending.stderr).toContain(`a task has written "plot.png" on another host`);
});

test.each(["import numpy", "pass"])(
  "with %j at the top, a host that lacks a package sits out, and another NumPy is warned of",
  async (top) => {
    const space = pythonSpace({
      "model.py": `${top}\ntasks = 1\ndef run(input):\n    import numpy\n    return numpy.pi`,
    });
    const bare = join(space.cwd, "bare");
    execFileSync(PYTHON, ["-m", "venv", "--without-pip", bare]);
    const pool = space.start("pool --json --retries 0 --workers 0 --invite-file invite model.py");
    await pool.until(/others can join/);
    expect(await lend(space, ["--allow-run", "--python", bare]).ended).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(
        /cannot run model.py: its Python, .*bare.*lacks the package numpy/,
      ),
    });
    lend(space, ["--allow-run", "--name", "old", "--python", SYSTEM_PYTHON]);
    const ending = await pool.ended;
    expect(lastJson(ending).result).toEqual([Math.PI]);
    expect(ending.stderr).toMatch(
      /warning: old has NumPy 1\.[\d.]+, and the job was started with 2/,
    );
  },
);

test("a host on which the import fails, or which may not run a shipped program, says why in one line", async () => {
  const space = pythonSpace({
    "model.py": "open('table.txt')\ntasks = 1\ndef run(input): pass",
    "table.txt": "",
    "sim": "#!/bin/sh",
  });
  const reasonOf = async (line, grant) => {
    const pool = space.start(line.replace(" ", " --workers 0 --invite-file invite "));
    await pool.until(/others can join/);
    const { stderr } = await lend(space, [grant]).ended;
    pool.signal("SIGINT");
    await pool.ended;
    return stderr;
  };
  expect(await reasonOf("pool model.py", "--allow-run")).toMatch(
    /cannot run model.py: importing it raised FileNotFoundError: .*table.txt.*given by --file/,
  );
  expect(await reasonOf("map --tasks 1 ./sim", "--allow-run=sh")).toMatch(
    /only a plain --allow-run/,
  );
});

test("a launched host takes the starter's virtualenv, and a grant for that Python alone will do", async () => {
  const space = pythonSpace({
    "model.py": "import sys\ntasks = 1\ndef run(input): return [sys.prefix, open('a').read()]",
    "a": "text",
  });
  const prefix = join(space.cwd, ".venv");
  execFileSync(PYTHON, ["-m", "venv", "--without-pip", prefix]);
  const [flags, env] = [["pool", "--json", "--file", "a"], { SKEIN_PYTHON: "" }];
  const launched = await space.run([...flags, ...fakeSsh().flags, "-H", "far:1", "model.py"], env);
  expect(lastJson(launched).result).toEqual([[prefix, "text\n"]]);
  const pool = space.start([...flags, "--workers", "0", "--invite-file", "invite", "model.py"]);
  await pool.until(/others can join/);
  expect((await lend(space, [`--allow-run=${PYTHON}`]).ended).status).toBe(0);
});

const LONG = `
  import random, time
  import numpy as np
  tasks = 1

  def run(input, task):
      state = task.restored or {"step": 0, "x": np.zeros((2, 2), "f4"), "seen": {(0, 1): 1.0}}
      print("from", state["step"])
      while state["step"] < 200:
          time.sleep(0.03)
          state["x"] += task.rng.normal() + np.random.normal() + random.gauss(0, 1)
          state["x"] += task.rng.spawn(1)[0].random()
          state["step"] += 1
          print("step", state["step"])
          task.checkpoint(state)
      return [state["x"], repr(state["seen"])]`;

test("a long task loses five hosts, goes on from its checkpoints, and has the same bits", async () => {
  const space = pythonSpace({ "model.py": LONG });
  const calm = space.run("pool --json model.py");
  const flags = "--json --workers 0 --invite-file invite --checkpoint-interval 200ms";
  const pool = space.start(`pool ${flags} model.py`);
  await pool.until(/others can join/);
  let [reached, exact] = [-1, undefined];
  for (const signal of ["SIGKILL", "SIGTERM", "SIGKILL", "SIGTERM", "SIGKILL", undefined]) {
    const host = lend(space, ["--allow-run"]);
    const from = Number((await host.until(/^from (\d+)/))[0][1]);
    expect(from).toBeGreaterThan(reached);
    expect(from).toBe(exact ?? from);
    reached = from;
    if (signal === undefined) break;
    await host.until(/^step /, 18);
    host.signalAll(signal);
    const last = Number((await host.ended).stdout.match(/(?<=^step )\d+/gm).at(-1));
    exact = signal === "SIGTERM" ? last : undefined;
  }
  expect(lastJson(await pool.ended).result).toEqual(lastJson(await calm).result);
});

test("a state that would not come back as it is fails the try, and says where", async () => {
  const { stderr } = await pythonSpace({
    "model.py": `
      import collections
      tasks = 1
      def run(input, task):
          while True:
              task.checkpoint({"counts": collections.Counter()})`,
  }).run("pool --retries 0 --checkpoint-interval 50ms model.py");
  expect(stderr).toContain("Cannot save state['counts']: it is of the type Counter");
});

test("a cluster runs a Python study, passes variables to every kind of job, and says what cannot fit", async () => {
  const cluster = clusterFiles();
  const flags = ["--workers", "2", "--host-memory", "2G", "--allow-run", "--python", PYTHON];
  await cluster.found("a", flags);
  cluster.join("b", flags);
  const space = modelSpace();
  const run = (line, env) => space.run(line, { SKEIN_CLUSTER: cluster.key, ...env });
  const submit = (line, env) => {
    const [command, ...rest] = Array.isArray(line) ? line : line.split(" ");
    return run([command, "--cluster", cluster.key, ...rest], env);
  };
  const study = "pool --input in.csv --repeat 50 model.py";
  expect((await submit(study)).stdout).toBe((await run(study)).stdout);

  const echo = ["--tasks", "1", "--", "sh", "-c", `echo "[$STEPS]"`];
  const env = { STEPS: "500" };
  expect((await submit(["map", "-x", "STEPS", ...echo], env)).stdout).toBe("[500]\n");
  expect(await submit(["map", ...echo], env)).toMatchObject({
    stdout: "[]\n",
    stderr: expect.stringContaining("To pass it, give -x STEPS"),
  });
  space.write("ranks.ts", "export default () => console.log(process.env.STEPS);");
  expect((await submit("run -n 1 -x STEPS ranks.ts", env)).stdout).toBe("500\n");
  const long = await submit("map --tasks 2 -- seq 1000000");
  expect(long.stdout === execFileSync("seq", ["1000000"], { maxBuffer: 1e7 }).toString().repeat(2))
    .toBe(true);

  const large = cluster.run(["map", "--cluster", cluster.key, "--memory", "3G", ...echo]);
  await large.until(/not running on .: a task needs 3 GiB \(--memory\), and the host lends 2 GiB/);
  await large.until(/the job waits, since no host can run it/);
  cluster.join("c", ["--workers", "1", "--host-memory", "4G", "--allow-run"]);
  expect((await large.ended).status).toBe(0);
});

test.each([
  ["cluster_v2_command", "stored\n"],
  ["cluster_v3", "[ [ '(1, 2.0)', 'stored', '2' ] ]\n"],
])("the job that waits in the journal %s runs", async (sample, printed) => {
  const cwd = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples", sample), cwd, { recursive: true });
  // The sample has the port on which its host listened, so it gets a network of its own.
  const [{ wrapper }] = makeHosts(1);
  const env = { SKEIN_CLUSTER: "sample.key", SKEIN_PYTHON: PYTHON };
  const run = (line) => start([...wrapper, ...SKEIN, ...line.split(" ")], { cwd, env });
  await run("cluster start --workers 2 --journal journal --key-file sample.key --allow-run")
    .until(/others can join/);
  const [{ id }] = lastJson(await run("jobs --json").ended).jobs;
  expect(await run(`attach ${id}`).ended).toMatchObject({ status: 0, stdout: printed });
});

/** Each task appends a line when it starts and when it ends: its own name, its host, and the workers and MiB that it takes. */
const MIXED = {
  "task.sh": `#!/bin/sh
    echo "$$ $HOST $1 $2" >> "$LOG"; sleep "$3"; echo "$$ $HOST -$1 -$2" >> "$LOG"`,
  "model.py": `
    import os, time
    tasks = 8
    def note(name, sign):
        with open(os.environ["LOG"], "a") as log:
            log.write(f"{name} {os.environ['HOST']} {sign * 2} {sign * 300}\\n")
    def run(input, task):
        name = os.urandom(8).hex()
        note(name, 1); time.sleep(0.8); note(name, -1)`,
  "work.ts": `
    import { appendFileSync } from "node:fs";
    export async function work(ms, mebibytes) {
      const name = crypto.randomUUID();
      const note = (sign) =>
        appendFileSync(process.env.LOG, [name, process.env.HOST, sign, sign * mebibytes].join(" ") + "\\n");
      note(1);
      await new Promise((resolve) => setTimeout(resolve, ms));
      note(-1);
    }`,
  "job.ts":
    `import { work } from "./work.ts"; export default { tasks: 10, run: () => work(700, 400) };`,
  "ranks.ts": `import { work } from "./work.ts"; export default () => work(1500, 300);`,
};

test("while jobs of all kinds come and go, no host has more workers or memory in use than it lends", async () => {
  const cluster = clusterFiles();
  const { cwd } = pythonSpace(MIXED);
  const log = join(cwd, "log");
  const lent = { a: [1, 900], b: [2, 900], c: [3, 900] };
  const hostOf = (name) => [
    ["--workers", `${lent[name][0]}`, "--host-memory", "900M", "--python", PYTHON]
      .concat("--allow-run", "--allow-env", "--allow-write"),
    { env: { HOST: name } },
  ];
  await cluster.found("a", ...hostOf("a"));
  for (const name of ["b", "c"]) cluster.join(name, ...hostOf(name));
  await cluster.until(({ hosts }) => hosts.length === 3);
  const ids = [];
  for (
    const line of [
      "map --no-speculation --tasks 18 --memory 200M -- ./task.sh 1 200 3",
      "pool --no-speculation --cpus 2 --memory 300M model.py",
      "map --no-speculation --tasks 6 --memory 700M -- ./task.sh 1 700 1",
      "run -n 2 ranks.ts",
      "pool --no-speculation --memory 400M job.ts",
    ]
  ) {
    const [command, ...rest] = line.split(" ");
    const options = { cwd, env: { SKEIN_PYTHON: PYTHON } };
    ids.push(await cluster.detach([command, "-x", `LOG=${log}`, ...rest], options));
  }
  for (const id of ids) expect((await cluster.run(["attach", id]).ended).status).toBe(0);
  const used = { a: [0, 0], b: [0, 0], c: [0, 0] };
  const most = { a: 0, b: 0, c: 0 };
  const lines = readFileSync(log, "utf8").trim().split("\n").map((line) => line.split(" "));
  for (const [name, host, ...amounts] of lines) {
    // A try is killed when two pools of one job merge, and the log then does not say when it ended.
    if (lines.filter(([other]) => other === name).length < 2) continue;
    used[host] = used[host].map((sum, at) => sum + Number(amounts[at]));
    most[host] = Math.max(most[host], used[host][0]);
    expect(used[host][1], `memory on ${host}`).toBeLessThanOrEqual(lent[host][1]);
  }
  expect(lines.length).toBeGreaterThanOrEqual(2 * 44);
  expect(most).toEqual({ a: 1, b: 2, c: 3 });
});
