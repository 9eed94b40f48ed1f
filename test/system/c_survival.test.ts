// What a C program that knows nothing of failures survives, on real processes with default options.
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { describe, expect, test } from "vitest";
import { clusterFiles } from "../support/clusters.ts";
import { compiled } from "../support/compiled.ts";
import { powerOff } from "../support/daemons.ts";
import { makeHosts } from "../support/namespaces.ts";
import { childrenOf, workspace } from "../support/pools.ts";
import { SKEIN, start, temporaryFolder } from "../support/processes.ts";

const STEPS = 100;
const FILES = ["log", "latest", "table"];

/** A folder in which the program prints, appends to one file, renames one and overwrites a third. */
function prepare(gate = join(temporaryFolder(), "gate")) {
  const { cwd } = workspace({ table: "t".repeat(200_000), input: "5 7\n" });
  copyFileSync(compiled("unaware.c"), join(cwd, "unaware"));
  const cache = temporaryFolder();
  const allow = (steps) => writeFileSync(gate, String(steps));
  allow(0);
  return {
    allow,
    run(flags = [], wrapper = []) {
      const grant = flags.includes("--cluster") ? [] : ["--allow-read", gate];
      const args = ["./unaware", "files", String(STEPS), "100", gate];
      const command = [...SKEIN, "run", "-n", "4", ...grant, ...flags, ...args];
      return start([...wrapper, "sh", "-c", 'exec "$@" < input', "sh", ...command], {
        cwd,
        env: { XDG_CACHE_HOME: cache },
      });
    },
    /** Lets the program get this far, and resolves once it waits there. */
    async advance(job, steps) {
      allow(steps);
      await job.until(`step ${steps - 1}:`);
    },
    /** Resolves once all four parts of some snapshot are on disk. */
    saved: () =>
      expect.poll(() => partsIn(cache).length, { timeout: 60_000 }).toBeGreaterThanOrEqual(4),
    /** All that the runs have printed and left behind. */
    outcome: (endings, folder = "") => ({
      status: endings.at(-1).status,
      stdout: endings.map(({ stdout }) => stdout).join(""),
      files: FILES.map((name) => readFileSync(join(cwd, folder, name), "latin1")),
    }),
    cache,
  };
}

function partsIn(cache) {
  return readdirSync(cache, { recursive: true }).filter((name) => name.endsWith(".checkpoint"));
}

let calmOutcome;

async function calm() {
  if (calmOutcome === undefined) {
    const { allow, run, outcome } = prepare();
    allow(STEPS);
    calmOutcome = outcome([await run(["--no-recovery"]).ended]);
  }
  expect(calmOutcome.stdout).toMatch(
    /^read 5\n(rank \d, step \d+: \d+\n){100}read 7\ntotal \d+\n$/,
  );
  return calmOutcome;
}

describe("output and files are those of a calm run", () => {
  test("under --chaos", async () => {
    const { allow, run, outcome, cache } = prepare();
    const job = run(["--nodes", "2", "--chaos", "2s"]);
    for (let kills = 1; kills <= 4; kills++) {
      allow(20 * kills);
      await job.until("was lost", 2 * kills);
    }
    allow(STEPS);
    expect(outcome([await job.ended])).toEqual(await calm());
    expect(readdirSync(join(cache, "skein/checkpoints"))).toEqual([]);
  });

  test.each([1, 4])("when all of its %i nodes are killed at once", async (nodes) => {
    const { advance, allow, run, saved, outcome } = prepare();
    const job = run(["--nodes", String(nodes)]);
    await advance(job, 20);
    await saved();
    for (const steps of [40, 60]) {
      await advance(job, steps);
      for (const pid of childrenOf(job.pid)) process.kill(pid, "SIGKILL");
    }
    allow(STEPS);
    const ending = await job.ended;
    expect(ending.stderr.match(/was lost/g)).toHaveLength(8);
    expect(outcome([ending])).toEqual(await calm());
  });

  test("when a node freezes", async () => {
    const { advance, allow, run, saved, outcome } = prepare();
    const job = run(["--nodes", "4", "--failure-timeout", "3s"]);
    await advance(job, 20);
    await saved();
    await advance(job, 40);
    process.kill(childrenOf(job.pid).at(-1), "SIGSTOP");
    allow(STEPS);
    expect(outcome([await job.ended])).toEqual(await calm());
  });

  test.each(["SIGKILL", "SIGTERM"])("with --resume, after %s", async (signal) => {
    const { advance, allow, run, saved, outcome } = prepare();
    const first = run(["--nodes", "2"]);
    await advance(first, 20);
    await saved();
    await advance(first, 40);
    first.signalAll(signal);
    const stopped = await first.ended;
    allow(STEPS);
    const resumed = await run(["--resume"]).ended;
    expect(resumed.stderr).toMatch(/resuming from checkpoint/);
    // A kill may fall between printing a line and noting that.
    if (resumed.stderr.includes("one line may come twice")) {
      resumed.stdout = resumed.stdout.replace(/^.*step 39:.*\n/, "");
    }
    expect(outcome([stopped, resumed])).toEqual(await calm());
  });

  test("when it ends on hosts none of which it started on", async () => {
    const [home, ...hosts] = makeHosts(5);
    const { advance, allow, run, outcome } = prepare();
    const invite = ["--invite-file", join(temporaryFolder(), "invite")];
    const job = run([...invite, "--listen", `${home.address}:0`], home.wrapper);
    await job.until("skein join");
    const lend = ({ wrapper }) =>
      start([...wrapper, ...SKEIN, "join", "--workers", "2", ...invite]);
    const [leaver] = hosts.slice(0, 2).map(lend);
    await advance(job, 30);
    lend(hosts[2]);
    leaver.signal("SIGTERM");
    await leaver.ended;
    await advance(job, 60);
    powerOff(hosts[1]);
    lend(hosts[3]);
    allow(STEPS);
    expect(outcome([await job.ended])).toEqual(await calm());
  });

  test("on a cluster that loses two hosts, its first among them", async () => {
    const cluster = clusterFiles();
    const hosts = [await cluster.found("a", ["--workers", "2"])];
    const lend = (name) => hosts.push(cluster.join(name, ["--workers", "2"]));
    for (const name of ["b", "c"]) lend(name);
    await cluster.until(({ hosts }) => hosts.length === 3);
    const { advance, allow, run, outcome } = prepare(cluster.gate("gate"));
    const files = FILES.flatMap((name) => ["--collect", name]);
    const job = run([
      "--cluster",
      cluster.key,
      "--file",
      "table",
      "--checkpoint-interval",
      "200ms",
      ...files,
    ]);
    await advance(job, 30);
    hosts[0].signalAll("SIGKILL");
    await advance(job, 60);
    lend("d");
    await cluster.until(({ hosts }) => hosts.some(({ name }) => name === "d"));
    hosts[1].signalAll("SIGKILL");
    allow(STEPS);
    expect(outcome([await job.ended], "results")).toEqual(await calm());
  }, 240_000);
});

test("the example verifies itself under --chaos", async () => {
  const args = ["-n", "4", "--nodes", "4", "--chaos", "2s", compiled("examples/c/rewind.c")];
  const { status, stdout } = await workspace().run(["run", ...args, "1000"]);
  expect([status, stdout]).toEqual([
    0,
    "forwards to 1000\nback to 0\nVerified: 0 cells are wrong\n",
  ]);
});

test("a loop with one reduction at its end goes on from its middle", async () => {
  const { start, run } = workspace();
  const [cache, program] = [temporaryFolder(), [compiled("unaware.c"), "mc", "2000"]];
  const flags = ["run", "-n", "2", "--nodes", "2", "--checkpoint-interval", "100ms"];
  const job = start([...flags, ...program], { XDG_CACHE_HOME: cache });
  await expect.poll(() => partsIn(cache).length, { timeout: 60_000 }).toBeGreaterThanOrEqual(4);
  job.signalAll("SIGKILL");
  expect((await job.ended).stdout).toBe("");
  expect(await run(["run", "-n", "2", "--resume", ...program], { XDG_CACHE_HOME: cache })).toEqual({
    ...await run(["run", "-n", "2", "--no-recovery", ...program]),
    stderr: expect.stringMatching(/^skein: resuming from checkpoint [1-9]/),
  });
});

test("ranks that poll for a collective do not keep a snapshot from being taken", async () => {
  const job = workspace().start([
    "run",
    "-n",
    "3",
    compiled("unaware.c"),
    "polling",
    "100000",
    "10000",
  ]);
  await job.until("step 20");
  job.signal("SIGTERM");
  expect((await job.ended).stderr).toMatch(/^skein: the program has saved its state/);
});

test("a program that leaks tens of thousands of communicators comes to its end", async () => {
  expect(await workspace().run(["run", "-n", "2", compiled("unaware.c"), "leaking", "25000"]))
    .toMatchObject({ status: 0, stderr: "" });
});

test("Skein says why it can take no snapshot, and the program goes on", async () => {
  const job = workspace().start([
    "run",
    "-n",
    "1",
    compiled("unaware.c"),
    "nameless",
    "1000000",
    "1000",
  ]);
  await job.until("no snapshot can be taken for now: the program .*removed");
});

describe("a program that kills its own rank", () => {
  const run = (flags, ...options) =>
    workspace().run(["run", "-n", "2", ...options, compiled("own_kill.c", flags)]);

  test.each([
    ["-O2", "raise(SIGKILL)"],
    ["-O0", "kill(getpid(), SIGTERM)"],
  ])("sees the death if it has an error handler (%s, %s)", async (level, kill) => {
    const ending = await run([level, "-DRETURNS", `-DKILL=${kill}`]);
    expect([ending.status, ending.stdout]).toEqual([0, "one has died\n"]);
  });

  test("is given up after some rollbacks if it has none", async () => {
    expect(await run(["-O2"])).toMatchObject({
      status: 101,
      stderr: expect.stringMatching(/raised SIGKILL after every rollback.*--no-recovery/),
    });
  });

  test("is not one that raises other signals", async () => {
    const flags = ["-O2", "-DRETURNS", "-DKILL=raise(SIGCHLD)"];
    expect(await run(flags, "--checkpoint-interval", "1s"))
      .toEqual({ status: 0, stdout: "all are here\n", stderr: "" });
  });
});
