// What a resilient program survives with default options, on real processes and at a real size.
import { copyFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import {
  lastJson,
  SKEIN,
  skein,
  start,
  temporaryFolder,
  WITH_PACKAGE,
} from "../support/processes.ts";
import { folderWith } from "../support/projects.ts";
import { powerOff, startSshd } from "../support/daemons.ts";
import { makeHosts, separate } from "../support/namespaces.ts";

const STENCIL = new URL("../fixtures/programs/stencil.ts", import.meta.url).pathname;
/** One of each shape on a ring of four nodes. `SKEIN_ALL_SUBSETS` asks for all fifteen. */
const SUBSETS = process.env.SKEIN_ALL_SUBSETS
  ? Array.from({ length: 15 }, (_, at) => [0, 1, 2, 3].filter((rank) => at + 1 >> rank & 1))
  : [[0], [1, 2], [1, 3], [0, 2, 3], [0, 1, 2, 3]];
const STEPS = SUBSETS.length + 1;

const bitsOf = ({ status, stdout }) => [status, /^bits (\w+)/m.exec(stdout)?.[1]];

function filesIn(cache) {
  try {
    return readdirSync(cache, { recursive: true }).filter((name) => name.includes(".checkpoint"));
  } catch {
    // A folder has been removed meanwhile.
    return [];
  }
}

/** Waits until the folder has `count` parts of the checkpoint `number`. */
const written = (cache, number, count) =>
  expect.poll(
    () =>
      filesIn(cache).filter((name) => new RegExp(`/${number}-[\\d-]+\\.checkpoint$`).test(name))
        .length,
    { timeout: 60_000, interval: 20 },
  ).toBeGreaterThanOrEqual(count);

/** The stencil's arguments, and a function that lets it go on to a step. */
function gated(megabytes = 25) {
  const gate = join(temporaryFolder(), "gate");
  const allow = (step) => writeFileSync(gate, String(step));
  allow(0);
  return { args: [String(megabytes), String(STEPS), gate], allow };
}

function stencil(nodes, megabytes = 25) {
  const [cache, { args, allow }] = [temporaryFolder(), gated(megabytes)];
  const run = (flags = [], wrapper = []) =>
    start([
      ...wrapper,
      ...SKEIN,
      "run",
      "-n",
      "4",
      "--nodes",
      String(nodes),
      ...flags,
      STENCIL,
      ...args,
    ], {
      env: { XDG_CACHE_HOME: cache },
    });
  return { cache, args, allow, run };
}

const references = new Map();

async function failureFree(megabytes = 25) {
  if (!references.has(megabytes)) {
    const { allow, run } = stencil(1, megabytes);
    allow(STEPS);
    references.set(megabytes, bitsOf(await run().ended));
  }
  expect(references.get(megabytes)).toEqual([0, expect.any(String)]);
  return references.get(megabytes);
}

/** The pids of the four ranks, once they have all entered their body at `step`. */
async function pidsAt(job, step) {
  const found = await job.until(`^rank (\\d) pid (\\d+) starts at ${step}$`, 4);
  const pids = [];
  for (const [, rank, pid] of found) pids[rank] = Number(pid);
  return pids;
}

describe("a stencil with 25 MB for each of 4 ranks keeps its bits", () => {
  test.each([[1, [[0], [0]]], [4, SUBSETS]])(
    "when any of its %i nodes are killed at once",
    async (nodes, subsets) => {
      const { cache, allow, run } = stencil(nodes);
      const job = run();
      for (const [step, ranks] of subsets.entries()) {
        const pids = await pidsAt(job, step);
        allow(step + 1);
        await written(cache, step + 1, 4);
        for (const rank of ranks) process.kill(pids[rank], "SIGKILL");
      }
      await pidsAt(job, subsets.length);
      allow(STEPS);
      expect(bitsOf(await job.ended)).toEqual(await failureFree());
      expect(readdirSync(join(cache, "skein/checkpoints"))).toEqual([]);
    },
    600_000,
  );

  test("with --resume, after all its processes are killed in the middle of a write", async () => {
    const { cache, allow, run } = stencil(4);
    const first = run();
    allow(1);
    await written(cache, 1, 4);
    for (let step = 2, isWriting = false; !isWriting; step++) {
      expect(step).toBeLessThan(STEPS);
      allow(step);
      await first.until(`^saved ${step}$`);
      for (let looks = 0; !isWriting && looks < 200; looks++) {
        first.signalAll("SIGSTOP");
        isWriting = filesIn(cache).some((name) => name.endsWith(".tmp"));
        if (!isWriting) first.signalAll("SIGCONT");
        await sleep(2);
      }
    }
    first.signalAll("SIGKILL");
    await first.ended;
    allow(0);
    const afresh = run();
    await afresh.until("starting afresh. With --resume it would go on from checkpoint [1-9]");
    await pidsAt(afresh, 0);
    afresh.signal("SIGKILL");
    await afresh.ended;
    allow(STEPS);
    const resumed = await run(["--resume"]).ended;
    expect(resumed.stdout.match(/starts at [1-9]/g)).toHaveLength(4);
    expect([bitsOf(resumed), filesIn(cache)]).toEqual([await failureFree(), []]);
  });

  test("with launch's resume, after only its supervisor is killed", async () => {
    const { cache, args, allow, run } = stencil(1);
    const first = run();
    allow(1);
    await written(cache, 1, 4);
    first.signal("SIGKILL");
    await first.ended;
    allow(STEPS);
    const script = `import { launch } from "skein-mpi";
      await launch(${JSON.stringify(STENCIL)}, ${
      JSON.stringify({ ranks: 4, args, resume: true })
    });`;
    const path = join(folderWith({ "resume.ts": script }), "resume.ts");
    const resumed = await start([...WITH_PACKAGE, path], { env: { XDG_CACHE_HOME: cache } }).ended;
    expect(resumed.stdout.match(/starts at 1/g)).toHaveLength(4);
    expect(bitsOf(resumed)).toEqual(await failureFree());
  });

  test(
    "when a host goes with its disk, and then the supervisor's, and another resumes it",
    async () => {
      const hosts = makeHosts(4);
      const hidden = temporaryFolder();
      const { ssh, cacheOf } = await startSshd(hosts, { hidden });
      const { args, allow } = gated();
      const runOn = (host, others, flags) => {
        const cwd = temporaryFolder();
        copyFileSync(STENCIL, join(cwd, "copy.ts"));
        const list = ["localhost", ...others.map(({ address }) => address)].join();
        const how = ["-n", "4", "--ssh", ssh, "--host", list, "--failure-timeout", "3s", ...flags];
        return start([...host.wrapper, ...SKEIN, "run", ...how, "copy.ts", ...args], {
          cwd,
          env: { XDG_CACHE_HOME: cacheOf(host) },
        });
      };
      const lose = (host) => {
        separate([host], hosts.filter((other) => other !== host));
        powerOff(host);
        rmSync(cacheOf(host), { recursive: true });
      };
      const first = runOn(hosts[0], hosts.slice(1), []);
      allow(1);
      for (const host of hosts) await written(cacheOf(host), 1, 2);
      // The next host has the copy. Its node dies too, so that copy is only on its disk.
      const pids = await pidsAt(first, 0);
      lose(hosts[2]);
      process.kill(pids[3], "SIGKILL");
      await pidsAt(first, 1);
      const owners = (number) =>
        new Set(
          [hosts[1], hosts[3]].flatMap((host) => filesIn(cacheOf(host)))
            .flatMap((name) =>
              new RegExp(`/${number}-\\d+-4-(\\d)\\.checkpoint$`).exec(name)?.[1] ?? []
            ),
        );
      await expect.poll(() => owners(1).size, { timeout: 60_000 }).toBe(4);
      lose(hosts[0]);
      allow(STEPS);
      const resumed = await runOn(hosts[1], [hosts[3]], ["--resume"]).ended;
      expect(resumed.stderr).toMatch(/resuming from checkpoint 1 .* on another host/);
      expect(bitsOf(resumed)).toEqual(await failureFree());
      expect([hosts[1], hosts[3]].flatMap((host) => filesIn(cacheOf(host)))).toEqual([]);
    },
    240_000,
  );
});

test.each([["full", "size=512k"], ["read-only", "ro"]])(
  "a %s cache folder gives one warning, and the copies in memory still serve",
  async (cause, mountOptions) => {
    const { cache, allow, run } = stencil(4, 1);
    const script = `mount -t tmpfs -o ${mountOptions} none "$0" && exec "$@"`;
    const job = run([], ["unshare", "--mount", "sh", "-c", script, cache]);
    const pids = await pidsAt(job, 0);
    allow(3);
    await job.until("^saved 3");
    process.kill(pids[1], "SIGKILL");
    await pidsAt(job, 3);
    allow(STEPS);
    const ending = await job.ended;
    expect(ending.stderr.match(/cannot keep checkpoints.*/g)).toEqual([
      expect.stringMatching(new RegExp(cause, "i")),
    ]);
    expect(bitsOf(ending)).toEqual(await failureFree(1));
  },
);

describe("with checkpointIfDue", () => {
  /** Counts its steps, with more state than fits a frame. Rank 0 prints each step. */
  const COUNTER = `import { resilient } from "skein-mpi";
    export default resilient(async (comm, run) => {
      const own = [run.restored, ...run.adopted.map(({ state }) => state)].filter(Boolean);
      const saved = (await comm.allgather(own.map(({ step, sum }) => ({ step, sum })))).flat();
      const state = { step: 0, sum: 0, ...saved[0], ballast: new Uint8Array(3e6) };
      if (comm.rank === 0) console.log("size", comm.size, "at", state.step);
      // It ends once it has the size that the arguments ask for, after it has had another.
      const isLast = state.step > 0 && comm.size === Number(run.args[0]) && run.recoveries >= Number(run.args[1]);
      for (const end = isLast ? state.step + 3 : Infinity; state.step < end;) {
        await run.sleep(30);
        state.sum += await comm.allreduce(comm.rank === 0 ? ++state.step : (++state.step, 0), "sum");
        if (comm.rank === 0) console.log("step", state.step);
        await run.checkpointIfDue(state);
      }
      if (comm.rank === 0) console.log(JSON.stringify({ step: state.step, sum: state.sum }));
    }, ([, , elastic]) => ({ elastic: elastic === "elastic", checkpointIntervalMs: Infinity }));`;

  /** Each step was taken exactly once, and is in the sum. */
  function expectEachStepOnce(ending, ...earlier) {
    const { step, sum } = lastJson(ending);
    const text = [...earlier, ending].map(({ stdout }) => stdout).join("");
    const steps = text.match(/(?<=^step )\d+/gm).map(Number).sort((a, b) => a - b);
    expect(steps).toEqual(Array.from({ length: step }, (_, at) => at + 1));
    expect([ending.status, sum]).toEqual([0, step * (step + 1) / 2]);
  }

  test("a program that is told to stop saves first, and resumes with no step repeated", async () => {
    const options = {
      cwd: folderWith({ "p.ts": COUNTER }),
      env: { XDG_CACHE_HOME: temporaryFolder() },
    };
    const run = (...flags) =>
      skein(["run", "-n", "3", "--nodes", "3", ...flags, "p.ts", "3", "0"], options);
    const job = run("--grace", "10m");
    await job.until("^step 3");
    job.signalAll("SIGTERM");
    const stopped = await job.ended;
    expect([stopped.status, stopped.stderr]).toEqual([
      143,
      expect.stringContaining("With --resume"),
    ]);
    expectEachStepOnce(await run("--resume").ended, stopped);
  });

  test("an elastic program grows from 2 hosts to 5 and falls to 3, with no step repeated", async () => {
    const cwd = folderWith({ "p.ts": COUNTER });
    const invite = ["--invite-file", join(cwd, "invite")];
    const job = skein(["run", "-n", "2", ...invite, "p.ts", "3", "1", "elastic"], { cwd });
    await job.until("waiting for 2 ranks");
    const caches = Array.from({ length: 5 }, temporaryFolder);
    const joinWith = (XDG_CACHE_HOME) =>
      skein(["join", "--workers", "1", "--grace", "10m", ...invite], { env: { XDG_CACHE_HOME } });
    const joiners = caches.slice(0, 2).map(joinWith);
    await job.until("^step 3");
    joiners.push(...caches.slice(2).map(joinWith));
    await job.until("^size 5");
    for (const at of [0, 3]) joiners[at].signal("SIGTERM");
    expectEachStepOnce(await job.ended);
    const endings = await Promise.all(joiners.map(({ ended }) => ended));
    expect(endings.map(({ status }) => status)).toEqual([0, 0, 0, 0, 0]);
    // A host that has left keeps its files until they age out.
    expect(caches.map((cache) => filesIn(cache).length > 0)).toEqual([
      true,
      false,
      false,
      true,
      false,
    ]);
  });
});

describe("the command", () => {
  const run = (text, flags = ["-n", "2"], wrapper = []) =>
    start([...wrapper, ...SKEIN, "run", ...flags, "p.ts"], {
      cwd: folderWith({ "p.ts": text }),
      input: true,
    });

  test("reports a deadlock unasked and goes on, but takes no long wait for one", async () => {
    const stuck = run(`export default async (world) => {
      const receiving = world.recv({ source: 1 - world.rank, tag: 7 });
      if (world.rank === 0) Deno.stdin.read(new Uint8Array(1)).then(() => world.send(0, { dest: 1, tag: 7 }));
      await receiving;
      if (world.rank === 1) await world.send(0, { dest: 0, tag: 7 });
    }`);
    const slow = run(`export default async (world, { sleep }) => {
      const request = world.irecv({ source: 1 - world.rank });
      if (world.rank === 0) await sleep(13_000).then(() => world.send(0, { dest: 1 }));
      await request.wait();
      if (world.rank === 1) await world.send(0, { dest: 0 });
    }`);
    await stuck.until("looks like a deadlock.*\\n.*rank 0 waits to receive from rank 1, tag 7");
    stuck.write("\n");
    expect((await stuck.ended).status).toBe(0);
    expect(await slow.ended).toMatchObject({ status: 0, stderr: "" });
  });

  test("gives the ranks the grace period after SIGTERM", async () => {
    const job = run(
      `export default async (world, { signal, sleep }) => {
      console.log("running");
      while (!await world.allreduce(signal.aborted, "or")) await sleep(50);
      await sleep(2500);
      console.log("saved");
    }`,
      ["-n", "2", "--grace", "1m"],
    );
    await job.until("^running", 2);
    job.signalAll("SIGTERM");
    expect(await job.ended).toMatchObject({ status: 0, stdout: expect.stringContaining("saved") });
  });

  test("ends when nobody reads its output any more", async () => {
    const script = '{ "$@"; echo "status $?" >&2; } | head -1';
    const text =
      `export default async (_, { sleep }) => { for (;;) await sleep(10, console.log("x")); }`;
    const ending = await run(text, ["-n", "1"], ["sh", "-c", script, "sh"]).ended;
    expect(ending).toMatchObject({ stdout: "x\n", stderr: "status 141\n" });
  });

  test("tells ranks that call exit(0) to return instead", async () => {
    const { status, stderr } = await run("export default () => Deno.exit(0)").ended;
    expect([status, stderr.match(/return from the program/g)?.length]).toEqual([3, 1]);
  });

  test.each([
    ["a resilient program", "resilient(main)", 0, "ran\n"],
    ["no other program", "main", 3, ""],
  ])("starts %s again whose only node dies as it loads", async (_, program, status, stdout) => {
    const text = `import { resilient } from "skein-mpi";
      try {
        Deno.writeTextFileSync("loaded", "", { createNew: true });
        Deno.kill(Deno.pid, "SIGKILL");
      } catch {}
      const main = () => console.log("ran");
      export default ${program};`;
    expect(await run(text, ["-n", "1"]).ended).toMatchObject({ status, stdout });
  });
});

test("views in a pool's total still share their buffer after the master is replaced", async () => {
  const cwd = folderWith({
    "job.ts": `const all = new Float64Array(4);
      export default {
        tasks: 150,
        run: () => new Promise((resolve) => setTimeout(resolve, 30, 1)),
        initial: { all, count: all.subarray(1, 2) },
        reduce(total, value) {
          if ((total.count[0] += value) !== 100) return total;
          try {
            Deno.writeTextFileSync("killed", "", { createNew: true });
            Deno.kill(Deno.pid, "SIGKILL");
          } catch {}
          return total;
        },
      };`,
  });
  const ending = await skein(["pool", "--json", "--workers", "2", "--nodes", "2", "job.ts"], {
    cwd,
  }).ended;
  expect(readdirSync(cwd)).toContain("killed");
  expect(lastJson(ending).result.all).toEqual({ $Float64Array: [0, 150, 0, 0] });
});

test("a spare that comes while a host is frozen helps to declare it dead", async () => {
  const flags = ["--invite-file", join(temporaryFolder(), "invite")];
  const program = "test/fixtures/programs/first_error.ts";
  const job = skein(["run", "-n", "3", ...flags, program]);
  const joiner = () => skein(["join", "--workers", "1", ...flags], { cwd: temporaryFolder() });
  await job.until("waiting for 3 ranks");
  const first = joiner();
  await job.until("1 of 3 ranks");
  joiner();
  joiner();
  await job.until("^ready", 3);
  // Two nodes of four, without the first, are no quorum.
  first.signalAll("SIGSTOP");
  joiner();
  await job.until("has come, with 1 spare");
  const endings = await job.until("^ended by (\\w+)", 2);
  expect(endings.map(([, name]) => name)).toEqual(["ProcFailedError", "ProcFailedError"]);
});
