import { describe, expect, test } from "vitest";
import { resilient } from "skein-mpi";
import { explore, simulate } from "skein-mpi/sim";
import { Simulation } from "../../src/sim/simulation.ts";
import { raises } from "../fixtures/programs/helpers.ts";
import { farm, STEPS, tally, workout } from "../fixtures/programs/workout.ts";
import { withDeaths } from "../support/deaths.ts";
import { temporaryFolder } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";

const FOUR = { ranks: 4, nodes: 4, quiet: true };
const valuesIn = async (program, options = FOUR) =>
  valuesOf((await simulate(program, options)).outcomes);
const dieOnce = (run, isDue) => isDue && run.generation === 0 ? run.crash() : undefined;

describe("a program that uses every call gives the answer of a run without failures", () => {
  const sameAs = async (options) => {
    const expected = await valuesIn(workout({}), options);
    return ({ outcomes }) => expect(valuesOf(outcomes)).toEqual(expected);
  };

  test.each(["global", "local"])(
    "under %s rollback, with a death at every step",
    async (rollback) => {
      const options = { ranks: 3, nodes: 3, kill: "node" };
      const check = await sameAs({ ranks: 3 });
      expect((await explore(workout({ rollback }), { ...options, check })).runs).toBeGreaterThan(
        200,
      );
    },
  );

  test.each([
    ["global rollback", () => ({ store: { copies: 2 } })],
    ["local rollback", () => ({ rollback: "local", store: { copies: 2 } })],
    ["logs that overflow", () => ({ rollback: "local", logBytes: 400_000, store: { parity: 2 } })],
    ["a directory", () => ({ rollback: "local", store: { directory: temporaryFolder() } })],
  ])("with %s and second deaths during checkpoints, repairs and replays", async (_, options) => {
    await withDeaths(workout(options()), FOUR, { seeds: 80 }, await sameAs(FOUR));
  });

  test("when a host falls silent, and with two ranks on each node", async () => {
    const options = { ranks: 6, nodes: 3, quiet: true };
    const check = await sameAs(options);
    for (const rollback of ["global", "local"]) {
      for (let step = 0; step < 120; step += 11) {
        const faults = [{ type: "freeze", node: step % 3, at: { rank: 1, step } }];
        check(await simulate(workout({ rollback }), { ...options, faults }));
      }
    }
  });
});

test.each([
  [{ repair: "shrink", store: { parity: 2 } }],
  [{ repair: "blank", store: { copies: 2 } }],
  [{ sparesOnly: true, orShrink: true, store: { copies: 2 } }],
])("%j hands the lost ranks' state to survivors, through second deaths", async (options) => {
  const sizes = new Set();
  await withDeaths(tally(options), { ranks: 5, nodes: 5, spares: 1 }, { seeds: 150 }, (run) => {
    const values = valuesOf(run.outcomes).filter((value) => value !== "lost");
    expect(new Set(values)).toEqual(new Set([33_333]));
    sizes.add(values.length);
  });
  expect(sizes).toContain(4);
});

test.each(["shrink", "blank"])(
  "after a %s, a graph from setup has nothing from the lost neighbour",
  async (repair) => {
    const program = resilient(async (comm, run) => {
      const { graph, id } = run.setup;
      await run.checkpoint(0);
      if (id === 1) await run.crash();
      await comm.barrier();
      return await graph.neighbourAllgather(id);
    }, {
      repair,
      async setup(comm) {
        const sources = [(comm.rank + 3) % 4, (comm.rank + 1) % 4];
        return { id: comm.rank, graph: await comm.graph({ sources, destinations: sources }) };
      },
    });
    expect(await valuesIn(program)).toEqual([[3, undefined], "lost", [undefined, 3], [2, 0]]);
  },
);

describe("global rollback", () => {
  test("without checkpoints starts again, after cleanup, and old requests are gone", async () => {
    const events = [];
    const program = resilient(async (comm, run) => {
      const note = (event) => comm.rank === 0 && events.push(event);
      note(`entry ${run.generation} ${run.recoveries} [${run.lost}]`);
      for (const name of ["outer", "inner"]) run.onCleanup(() => void note(name));
      if (run.recoveries === 0) {
        const request = comm.irecv({ source: 3, tag: 9 });
        run.onCleanup(() => raises(request.wait(), "REVOKED"));
        await comm.send("stale", { dest: 0 });
        await dieOnce(run, comm.rank === 1);
        await comm.agree(true);
        await comm.barrier();
      }
      await comm.send("fresh", { dest: 0 });
      return comm.rank > 0 ? run.generation : (await comm.recv({ source: 2 })).data;
    }, { onRepair: [1, 2].map((at) => ({ lost }) => void events.push(`repair ${at} [${lost}]`)) });
    const run = await simulate(program, FOUR);
    expect(valuesOf(run.outcomes)).toEqual(["fresh", 1, 0, 0]);
    expect(run.steps).toHaveLength(5);
    expect([...new Set(events)]).toEqual(
      ["entry 0 0 []", "inner", "outer", "repair 1 [1]", "repair 2 [1]", "entry 0 1 [1]"],
    );
  });

  test("keeps an atomic communicator atomic, and a window of the body does not hang", async () => {
    const program = resilient(async (comm, run) => {
      await using win = await comm.createWindow(Int32Array, 1);
      await win.lock(0);
      await dieOnce(run, comm.rank === 2);
      await win.unlock(0);
      return await run.setup.bcast(run.recoveries);
    }, { setup: (comm) => comm.dup({ uniform: "coll" }) });
    expect(await valuesIn(program)).toEqual([1, 1, 1, 1]);
  });
});

test.each(["global", "local"])("%s rollback runs no set-up again", async (rollback) => {
  const counts = new Map();
  const seen = (...event) => counts.set(String(event), (counts.get(String(event)) ?? 0) + 1);
  const { steps } = await simulate(workout({ rollback }), FOUR);
  const step = Math.floor(0.6 * steps[0]);
  const faults = [0, 2].map((rank) => ({ type: "kill", rank, at: { rank: 0, step } }));
  await simulate(workout({ rollback, store: { copies: 2 } }, seen), { ...FOUR, faults });
  const timesAt = (rank) =>
    ["entry", ...Array.from({ length: STEPS }, (_, at) => `step ${at}`)]
      .map((event) => counts.get(`${event},${rank},0`));
  expect([...counts].filter(([event]) => event.startsWith("setup")).sort()).toEqual(
    [0, 1, 2, 3].map((rank) => [`setup,${rank},0`, 1]),
  );
  expect([counts.get("step 0,2,1"), counts.get("step 1,2,1")]).toEqual([undefined, 1]);
  for (const rank of [1, 3]) {
    expect(timesAt(rank)).toEqual(rollback === "local" ? [1, 1, 1, 1, 1] : [2, 1, 2, 2, 1]);
  }
});

describe("local rollback", () => {
  test("sends a replacement the log only as it needs it, and reduces nothing again", async () => {
    const simulation = new Simulation({ ranks: 2, nodes: 2 });
    let [additions, bytesBeforeNeed] = [0, NaN];
    const program = resilient(async (comm, run) => {
      if (run.rejoins) {
        simulation.recorder.reset();
        await run.sleep(1000);
        [additions, bytesBeforeNeed] = [0, simulation.recorder.counts.bytes];
      }
      let sum = 0;
      for (let at = 0; at < 100; at++) {
        if (comm.rank === 0) await comm.send(new Uint8Array(100_000).fill(at), { dest: 1 });
        else sum += (await comm.recv({ source: 0 })).data[0];
        sum = await comm.allreduce(sum, (a, b) => (additions++, Math.max(a, b)));
      }
      await comm.barrier();
      await run.sleep(10);
      await dieOnce(run, comm.rank === 1);
      return sum;
    }, { rollback: "local" });
    expect(valuesOf((await simulation.run([program, program])).run.outcomes)).toEqual([4950, 4950]);
    expect(bytesBeforeNeed).toBeLessThan(400_000);
    expect(additions).toBe(0);
  });

  test.each([[3000, 1], [900, 2]])(
    "with room for %i bytes, survivors enter %i times",
    async (logBytes, entries) => {
      let entered = 0;
      const program = resilient(async (comm, run) => {
        if (comm.rank === 0) entered++;
        // The log of one round fits the larger bound, and that of all rounds does not.
        for (let round = run.restored ?? 0; round < 9;) {
          await comm.bcast(new Uint8Array(1000));
          await comm.barrier();
          await dieOnce(run, comm.rank === 1 && round === 8);
          await run.checkpoint(++round);
        }
      }, { rollback: "local", logBytes });
      await simulate(program, FOUR);
      expect(entered).toBe(entries);
    },
  );

  test.each([
    [(comm) => comm.iprobe(), "a replay could not repeat it"],
    [(comm) => comm.dup(), "make communicators in setup"],
  ])("refuses what it cannot replay", async (body, reason) => {
    await expect(simulate(resilient(body, { rollback: "local" }))).rejects.toThrow(reason);
  });
});

describe("no rollback", () => {
  test("a collective that raises is counted also after a member has returned", async () => {
    // Rank 1 makes both calls after rank 0 has returned, and rank 2 its second after rank 1 has.
    const program = resilient(async (comm, { sleep }) => {
      for (const delayMs of [[0, 0], [100, 0], [0, 200]][comm.rank]) {
        await sleep(delayMs);
        await raises(comm.alltoall([]), /alltoall needs 3 parts/);
      }
      return "ok";
    }, { rollback: "none" });
    expect(await valuesIn(program, { ranks: 3 })).toEqual(["ok", "ok", "ok"]);
  });

  test.each(["replace", "blank"])(
    "with %s, a farm does each task through second deaths",
    async (repair) => {
      const check = ({ outcomes }) => expect(outcomes[0].value).toBe(91);
      await withDeaths(farm({ repair }), FOUR, { seeds: 150, spared: [0] }, check);
    },
  );

  test("survivors keep their messages, and one collective raises on all after the repair", async () => {
    const program = resilient(async (comm, run) => {
      if (!run.rejoins) {
        if (comm.rank === 0) await comm.send("kept", { dest: 1 });
        await comm.barrier();
        await run.sleep(10);
        await dieOnce(run, comm.rank === 2);
        await raises(comm.allreduce(1, "sum"), { code: "PROC_FAILED", ranks: [2] });
        expect([run.recoveries, run.lost]).toEqual([1, [2]]);
      }
      const generations = await comm.allgather(run.generation);
      return comm.rank === 1 ? (await comm.recv()).data : generations.join("");
    }, { rollback: "none" });
    expect(await valuesIn(program)).toEqual(["0010", "kept", "0010", "0010"]);
  });
});

test.each(["global", "local"])(
  "under %s rollback a message must not cross a checkpoint",
  async (rollback) => {
    const program = resilient(async (comm, run) => {
      if (comm.rank === 0) await comm.send(1, { dest: 1 });
      await raises(run.checkpoint(0), { code: "MESSAGE_CROSSES", message: /1 more message/ });
      if (comm.rank === 1) await comm.waitAll([comm.irecv()]);
      await run.checkpoint(0);
      await raises(run.checkpoint(() => {}), /cannot be checkpointed/);
      return "ok";
    }, { rollback });
    expect(await valuesIn(program)).toEqual(["ok", "ok", "ok", "ok"]);
  },
);

describe("a job fails", () => {
  test.each(["global", "local", "none"])(
    "at once for a bug, under rollback %s",
    async (rollback) => {
      let entries = 0;
      const program = resilient(
        (comm) => comm.rank === 1 ? (entries++, null.field) : comm.barrier(),
        { rollback },
      );
      await expect(simulate(program, FOUR)).rejects.toThrow(/Rank 1 threw TypeError.*null/);
      expect(entries).toBe(1);
    },
  );

  const alwaysDies = (comm, run) => comm.rank === 1 ? run.crash() : comm.barrier();
  test.each([
    [{}, "20 recoveries in a row reached no checkpoint. Last came the loss of rank 1"],
    [{ maxRecoveries: 2 }, '"maxRecoveries" is 2'],
    [{ critical: [1] }, "the lost rank 1 critical"],
    [{ repair: "shrink", minSize: 0.6 }, '2 of 4 ranks are alive, and "minSize" is 0.6'],
    [{ repair: "blank", minSize: 4 }, "3 of 4 ranks are alive"],
    [{ sparesOnly: true }, "no replacement can be had"],
    [{ repair: "abort" }, 'repair is "abort", and there came the loss of rank 1'],
  ])("by the policy %j", async (options, reason) => {
    await expect(simulate(resilient(alwaysDies, options), FOUR)).rejects.toThrow(reason);
  });
});

test.each([
  [{ rollback: "local", repair: "shrink" }, "needs a replacement for every lost rank"],
  [{ rollback: "none", repair: "shrink" }, "renumbers ranks"],
  [{ rollback: "none", repair: "abort" }, "nobody can go on"],
  [{ repair: "abort", store: { copies: 2 } }, "Use a directory"],
  [{ repair: "blank", orShrink: true }, 'are for repair "replace"'],
  [{ elastic: true, rollback: "local" }, '"elastic" changes the number of ranks'],
  [{ checkpointIntervalMs: "5s" }, "must be a number from 0 on"],
  [{ store: { copies: 1, parity: 1 } }, "exactly one of"],
  [{ rolback: "local" }, 'no option "rolback"'],
])("%j is refused at the start", (options, reason) => {
  expect(() => resilient(() => {}, options)).toThrow(reason);
});

test("a program that wraps a resilient one never has the inner value for its outcome", async () => {
  const inner = resilient((comm) => comm.allreduce(1, "sum"));
  const check = ({ outcomes }) => {
    expect(valuesOf(outcomes).filter((value) => value === "3 ranks").length).toBeGreaterThan(1);
    for (const value of valuesOf(outcomes)) expect(["3 ranks", "lost"]).toContain(value);
  };
  await explore(async (...args) => `${await inner(...args)} ranks`, { ranks: 3, nodes: 3, check });
});

test("without rollback, the last rank of a job with blanks finishes", async () => {
  const program = resilient(async (comm, run) => {
    await dieOnce(run, comm.rank === 1);
    await raises(comm.barrier(), "PROC_FAILED");
    return run.recoveries;
  }, { rollback: "none", repair: "blank" });
  expect(await valuesIn(program, { ranks: 2, maxSteps: 10_000 })).toEqual([1, "lost"]);
});

test("without rollback, a replacement does not wait to send to a rank that has finished", async () => {
  const program = resilient(async (comm, run) => {
    await dieOnce(run, comm.rank === 1);
    for (let at = 0; at < 4 * comm.rank; at++) {
      await comm.send(new Uint8Array(300_000), { dest: 0 });
    }
    return "ok";
  }, { rollback: "none" });
  expect(await valuesIn(program, { ranks: 2 })).toEqual(["ok", "ok"]);
});

test("a replay gives each of two concurrent tasks its own result of waitAny", async () => {
  const program = resilient(async (comm, run) => {
    if (comm.rank > 0) {
      await run.sleep(comm.rank === 1 ? 50 : 0);
      for (const tag of [9, comm.rank, 3 - comm.rank]) await comm.ssend(0, { dest: 0, tag });
      return (await comm.recv({ source: 0 })).data;
    }
    const picks = await Promise.all([1, 2].map(async (source) => {
      await comm.recv({ source, tag: 9 });
      const requests = [1, 2].map((tag) => comm.irecv({ source, tag }));
      const { index } = await comm.waitAny(requests);
      await comm.waitAll(requests);
      await comm.send(index, { dest: source });
      return index;
    }));
    await run.sleep(50).then(() => dieOnce(run, true));
    return picks;
  }, { rollback: "local" });
  for (let seed = 0; seed < 8; seed++) {
    expect(await valuesIn(program, { ranks: 3, nodes: 3, seed })).toEqual([[0, 1], 0, 1]);
  }
});

test.each(["global", "local"])(
  "under %s rollback, a checkpoint may follow waitSome, null ranks and neighbour collectives",
  async (rollback) => {
    const program = resilient(async (comm, run) => {
      const requests = [comm.rank, comm.rank, null].map((source) => comm.irecv({ source }));
      for (const dest of [comm.rank, comm.rank, null]) await comm.ssend(1, { dest });
      expect((await comm.waitSome(requests)).length).toBe(3);
      await run.setup.neighbourAllgather(0);
      return await run.checkpoint(0).then(() => "ok");
    }, { rollback, setup: (comm) => comm.cartesian({ dims: [0] }) });
    expect(await valuesIn(program, { ranks: 2 })).toEqual(["ok", "ok"]);
  },
);

test.each(["global", "local"])(
  "under %s rollback, an unread request crosses a checkpoint",
  async (rollback) => {
    const program = resilient(async (comm, run) => {
      const request = run.setup.values().next().value.comm.irecv({ source: comm.rank });
      await run.setup.values().next().value.comm.ssend(1, { dest: comm.rank });
      await raises(run.checkpoint(0), "MESSAGE_CROSSES");
      await request.wait();
      return await run.checkpoint(0).then(() => "ok");
    }, {
      rollback,
      setup: (comm) =>
        new Set([
          new class {
            comm = comm;
          }(),
        ]),
    });
    expect(await valuesIn(program, { ranks: 2 })).toEqual(["ok", "ok"]);
  },
);
