// Common mistakes in programs get an error or a notice in terms of the user's own calls.
import { expect, test } from "vitest";
import { resilient, tryBlock } from "skein-mpi";
import { explore, simulate } from "skein-mpi/sim";
import { raises } from "../fixtures/programs/helpers.ts";
import { valuesOf } from "../support/worlds.ts";

const THREE = { ranks: 3, nodes: 3, quiet: true };
const MODES = ["global", "local", "none"];
const dieOnce = (run, isDue) => isDue && run.generation === 0 ? run.crash() : undefined;
const valuesIn = async (program, options = THREE) =>
  valuesOf((await simulate(program, options)).outcomes);

test.each([0, 1500])(
  "agree against a collective is a mismatch, also %i ms late",
  async (lateMs) => {
    const program = async (world, { sleep }) => {
      const message = /rank 0 called agree\(\) but rank \d called barrier\(\)/;
      if (world.rank > 0) await raises(world.barrier(), { code: "MISMATCH", message });
      else await sleep(lateMs);
      await world.agree(true);
      return await world.allreduce(1, "sum");
    };
    expect(await valuesIn(program)).toEqual([3, 3, 3]);
  },
);

test("a rank that hears late of an agreement's decision is no mismatch", async () => {
  const program = async (world) => {
    await world.agree(true);
    return await world.allreduce(1, "sum");
  };
  // Node 2 hears from the coordinator, node 0, long after it hears from node 1.
  const faults = [{ type: "delay", between: [0, 2], byMs: 2500, at: 0 }];
  for (const ranks of [[0, 1, 2], [1, 2, 0], [2, 0, 1]]) {
    const nodes = ranks.map((rank) => ({ ranks: [rank] }));
    expect(await valuesIn(program, { nodes, faults, failureTimeoutMs: 60_000 })).toEqual([3, 3, 3]);
  }
});

test.each(MODES.flatMap((mode) => [[mode, "checkpoint"], [mode, "checkpointIfDue"]]))(
  "under rollback %s, %s on one rank is named with the others' collective",
  async (rollback, call) => {
    const program = resilient(async (comm, run) => {
      if (comm.rank === 0) await run[call](0);
      await run.setup.allreduce(1, "sum");
    }, { rollback, setup: (comm) => call === "checkpoint" ? comm.dup() : comm });
    await expect(simulate(program, THREE)).rejects.toThrow(
      new RegExp(`rank 0 called ${call}\\(\\) but rank \\d called allreduce`),
    );
  },
);

test("a checkpoint that the others return without is named", async () => {
  const program = resilient((comm, run) => comm.rank === 0 && run.checkpoint(0));
  await expect(simulate(program, THREE)).rejects.toThrow(
    /called checkpoint\(\) but rank \d returned/,
  );
});

test.each(MODES)("under rollback %s, a deadlock shows the body's own calls", async (rollback) => {
  const program = resilient(
    (comm, run) =>
      [
        () => comm.recv({ source: 1, tag: 7 }),
        () => comm.ssend(0, { dest: 0 }),
        () => run.checkpoint(0),
      ][comm.rank](),
    { rollback },
  );
  const { message } = await simulate(program, THREE).catch((error) => error);
  expect(message.split("\n").slice(1, 4)).toEqual([
    "rank 0 waits to receive from rank 1, tag 7",
    "rank 1 waits to send to rank 0, tag 0",
    "rank 2 waits in checkpoint() for the other ranks",
  ]);
});

test("a lost checkpoint is Skein's verdict, and not a rank's exception", async () => {
  const program = resilient((_, run) => run.checkpoint(0).then(() => run.sleep(99)), {
    store: { copies: 1 },
  });
  const faults = [0, 1].map((node) => ({ type: "kill", node, at: 50 }));
  await expect(simulate(program, { ...THREE, faults })).rejects.toThrow(
    /^Checkpoint 1 of rank 0 is lost/,
  );
});

test("what a checkpoint cannot keep is named once, with its path", async () => {
  class Walker {}
  const program = resilient(async (_, run) => {
    run.register("mesh", { save: () => [new (class Cell {})()], restore() {} });
    for (const step of [1, 2]) await run.checkpoint({ step, walkers: [new Walker()] });
  });
  expect((await simulate(program, THREE)).notices).toEqual([
    expect.stringContaining("cannot keep state.walkers[0]: it is an instance of Walker"),
    expect.stringContaining('cannot keep the state of "mesh"[0]: it is an instance of Cell'),
  ]);
});

test("views of one buffer share it after a restore, and explore would notice if they did not", async () => {
  const counting = (restore) =>
    resilient(async (comm, run) => {
      const all = new Float64Array(8);
      const state = run.restored ? restore(run.restored) : { step: 0, all, x: all.subarray(0, 4) };
      while (state.step < 2) {
        state.x[0] += 1;
        state.step++;
        await run.checkpoint(state);
      }
      if (comm.rank === 0) console.log("answer", state.all[0]);
    });
  const options = { ranks: 2, compare: true };
  await explore(counting((state) => state), options);
  await expect(explore(counting((state) => ({ ...state, x: state.x.slice() })), options)).rejects
    .toThrow("rank 0 ends by printing 'answer 1', and not 'answer 2'");
});

test.each([
  ["sleeps", async (run) => {
    while (!run.signal.aborted) await run.sleep(100);
  }],
  ["heeds the rollback's signal", (run) => new Promise((end) => run.rollbackSignal.onabort = end)],
])("a survivor that only %s is rolled back", async (_, idle) => {
  const program = resilient(async (comm, run) => {
    if (run.recoveries > 0) return "recovered";
    await dieOnce(run, comm.rank === 1);
    await idle(run);
  });
  expect(await valuesIn(program)).toEqual(Array(3).fill("recovered"));
});

test("a collective before resilient gets an error that points to setup", async () => {
  const solve = resilient((comm, run) => dieOnce(run, comm.rank === 1) ?? comm.barrier());
  const program = (world, context) => world.bcast(1).then(() => solve(world, context));
  await expect(simulate(program, THREE)).rejects.toThrow(/called bcast.*in the "setup" option/);
});

test("a second resilient gets a warning, and an error when it loses a rank", async () => {
  const first = resilient((comm) => comm.barrier());
  const second = resilient((comm, run) => dieOnce(run, comm.rank === 1) ?? comm.barrier());
  const program = (...args) => first(...args).then(() => second(...args));
  const { message, run } = await simulate(program, THREE).catch((error) => error);
  expect(message).toMatch(/^Cannot recover: a rank was lost in a second resilient/);
  expect(run.notices).toEqual([expect.stringContaining("a second resilient() cannot replace")]);
});

test("sendrecv with no partner raises after a revoke", async () => {
  const program = (world) => {
    world.revoke();
    return world.sendrecv(0, { dest: null, source: null }).catch(({ code }) => code);
  };
  expect(await valuesIn(program)).toEqual(Array(3).fill("REVOKED"));
});

test.each([1, 200_000])(
  "an ssend of %i bytes arrives though its node dies at once",
  async (bytes) => {
    const program = async (world) => {
      if (world.rank === 0) return (await world.recv({ source: 1 })).data.length;
      await world.ssend(new Uint8Array(bytes), { dest: 0 });
      await world.barrier();
    };
    const faults = [{ type: "kill", node: 1, at: { rank: 1, step: 1 } }];
    expect(await valuesIn(program, { ranks: 2, nodes: 2, faults })).toEqual([bytes, "lost"]);
  },
);

test("a try block whose conclusion raises frees its communicators", async () => {
  const program = async (world) => {
    const { caller } = world.state;
    const comm = await world.dup();
    const before = caller.openComms;
    await raises(tryBlock(comm, () => comm.free()), "FREED");
    return caller.openComms - (before - 1);
  };
  expect(await valuesIn(program, { ranks: 1 })).toEqual([0]);
});
