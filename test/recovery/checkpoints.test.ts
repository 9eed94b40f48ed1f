import { cpSync, readdirSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { resilient } from "skein-mpi";
import { simulate } from "skein-mpi/sim";
import * as erasure from "../../src/recovery/checkpoints/reed_solomon.ts";
import { tally } from "../fixtures/programs/workout.ts";
import { ROOT, SKEIN, start, temporaryFolder } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

test("any k pieces of the Reed–Solomon code give the data back", () => {
  const cases = fc.tuple(fc.integer({ min: 2, max: 8 }), fc.integer({ min: 0, max: 15 })).chain((
    [k, extra],
  ) =>
    fc.tuple(
      fc.uint8Array(),
      fc.constant(k + extra),
      fc.shuffledSubarray([...Array(k + extra).keys()], { minLength: k, maxLength: k }),
    )
  );
  fc.assert(
    fc.property(cases, ([data, count, chosen]) => {
      const pieces = erasure.split(data, chosen.length, count);
      expect(erasure.join(new Map(chosen.map((index) => [index, pieces[index]])))).toEqual(data);
    }),
    { seed: 1 },
  );
});

describe("the memory store", () => {
  const losing = (store, dead, nodes = 6) =>
    simulate(
      resilient(async (comm, run) => {
        if (run.restored !== undefined) return run.restored;
        await run.checkpoint(`state of ${comm.rank}`);
        await run.sleep(200);
        await comm.barrier();
      }, { store }),
      { ranks: 12, nodes, faults: dead.map((node) => ({ type: "kill", node, at: 100 })) },
    );
  const ALL = Array.from({ length: 12 }, (_, rank) => `state of ${rank}`);

  test.each([{ copies: 2 }, { parity: 2 }])(
    "%j bears the loss of any two nodes, and names what a third costs",
    async (store) => {
      for (let a = 0; a < 6; a++) {
        for (let b = 0; b < a; b++) {
          expect(valuesOf((await losing(store, [a, b])).outcomes))
            .toEqual(ALL);
        }
      }
      await expect(losing(store, [0, 1, 2])).rejects.toThrow(
        /Checkpoint 1 of ranks 0, 1\b.* is lost.*loss of 2 at once/,
      );
    },
  );

  test("puts a copy on another host", async () => {
    const nodes = [..."aaabbb"].map((host) => ({ host }));
    expect(valuesOf((await losing({ copies: 1 }, [0, 1, 2], nodes)).outcomes)).toEqual(ALL);
  });
});

describe("the directory store", () => {
  const saver = (
    CHECKPOINTS,
    FATE = "",
    { flags = ["-n", "2", "--nodes", "2"], wrapper = [] } = {},
  ) =>
    start([...wrapper, ...SKEIN, "run", ...flags, "test/fixtures/programs/saver.ts"], {
      env: { CHECKPOINTS, FATE },
    });
  const expectEnd = async (job, from, sum = 30) => {
    const { status, stdout, stderr } = await job.ended;
    expect([status, stdout]).toEqual([0, expect.stringContaining(`rank 0 starts at ${from}`)]);
    expect(stdout).toContain(`sum ${sum} of 4 steps`);
    return stderr;
  };
  const sample = (version = 1) => {
    const folder = temporaryFolder();
    cpSync(join(ROOT, `test/fixtures/samples/checkpoint_v${version}`), folder, { recursive: true });
    return folder;
  };

  test("resumes after every process was killed, and is cleared by success", async () => {
    const folder = temporaryFolder();
    const first = saver(folder, "waits");
    await first.until("^waiting", 2);
    first.signalAll("SIGKILL");
    await first.ended;
    expect(await expectEnd(saver(folder), 2)).toContain("resuming from checkpoint 2");
    expect(readdirSync(folder)).toEqual([]);
  });

  test("resumes after a death in the middle of a write", async () => {
    const folder = temporaryFolder();
    // The kernel kills a process whose file grows past this limit.
    // Deno's own cache may be larger than that, so the command gets an empty one.
    const wrapper = [
      "env",
      `DENO_DIR=${temporaryFolder()}`,
      "sh",
      "-c",
      'ulimit -c 0 && ulimit -f 32768 && exec "$@"',
      "sh",
    ];
    const { stderr } = await saver(folder, "grows", { flags: ["-n", "2"], wrapper }).ended;
    expect(stderr).toContain("SIGXFSZ");
    expect(readdirSync(folder).join()).toMatch(/-3-\d\.checkpoint\.\d+\.tmp/);
    await expectEnd(saver(folder), 2);
    expect(readdirSync(folder)).toEqual([]);
  });

  test.each([1, 2])("opens a checkpoint of format %i", async (version) => {
    await expectEnd(saver(sample(version)), 2);
  });

  test.each([
    ["torn", (path) => truncateSync(path, 120)],
    ["from a newer Skein", (path) => writeFileSync(path, "skein-checkpoint 3\n")],
  ])("skips a file that is %s, and takes the checkpoint before", async (cause, harm) => {
    const folder = sample();
    harm(join(folder, readdirSync(folder).find((name) => name.includes("-2-1."))));
    expect(await expectEnd(saver(folder), 1)).toMatch(
      new RegExp(`-2-1.checkpoint is skipped: .*${cause}`),
    );
  });

  test("leaves another job's checkpoints alone", async () => {
    const folder = sample();
    const before = readdirSync(folder);
    expect(await expectEnd(saver(folder, "", { flags: ["-n", "1"] }), 0, 10)).toContain(
      "another program, size",
    );
    expect(readdirSync(folder)).toEqual(before);
  });

  test("resumes a job that had shrunk, wherever it was killed", SLOW, async () => {
    const options = { ranks: 5, nodes: 1, quiet: true };
    const sizes = new Set();
    for (let step = 20; step < 80; step += 2) {
      const store = { directory: temporaryFolder() };
      const program = tally({
        store,
        ...step % 4 ? { repair: "shrink" } : { sparesOnly: true, orShrink: true },
      });
      const faults = [{ type: "crash", rank: 1, at: { step: 12 } }, {
        type: "kill",
        rank: 0,
        at: { step },
      }];
      await simulate(program, { ...options, faults });
      const values = valuesOf((await simulate(program, options)).outcomes).filter((value) =>
        value !== "lost"
      );
      expect(new Set(values)).toEqual(new Set([33_333]));
      sizes.add(values.length);
    }
    expect(sizes).toContain(4);
  });

  test("refuses a checkpoint of fewer ranks if the job may not shrink", async () => {
    const store = { directory: temporaryFolder() };
    const body = (comm, run) =>
      comm.rank === 3 ? run.crash() : run.checkpoint(0).then(() => comm.abort());
    await expect(simulate(resilient(body, { repair: "shrink", store }))).rejects.toThrow("abort");
    await expect(simulate(resilient(body, { store }))).rejects.toThrow("made without rank 3");
  });
});
