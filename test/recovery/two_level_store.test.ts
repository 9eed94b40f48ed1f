// The default store, restarts, hand-overs and elastic programs, in the simulator.
import { describe, expect, test } from "vitest";
import { resilient } from "skein-mpi";
import { explore, simulate } from "skein-mpi/sim";
import heat from "../../examples/heat.ts";
import { formatRun } from "../../src/program/checkpoints/cache.ts";
import { choose } from "../../src/recovery/checkpoints/cached_checkpoints.ts";
import { bestIntervalMs } from "../../src/recovery/resilient/interval.ts";
import { valuesOf } from "../support/worlds.ts";

const FOUR = { ranks: 4, nodes: 4, quiet: true };
const onHosts = (count) => Array.from({ length: count }, (_, at) => ({ host: `h${at}` }));
const survivorsOf = ({ outcomes }) => valuesOf(outcomes).filter((value) => value !== "lost");

/** Takes 10 ms for each step, with a state whose buffer is reused. `seen` hears of every step. */
const counter = (options = {}, { steps = 6, call = "checkpoint", seen = () => {} } = {}) =>
  resilient(async (comm, run) => {
    const state = run.restored ?? { step: 0, cells: new Float64Array(9000).fill(comm.rank) };
    while (state.step < steps) {
      seen(comm.rank, state.step);
      await run.sleep(10);
      const sum = await comm.allreduce(state.cells[state.step], "sum");
      state.cells.fill(sum + comm.rank, ++state.step);
      await run[call](state);
    }
    return state.cells.reduce((a, b) => a + b);
  }, options);

describe("with default options", () => {
  test.each(["global", "local"])(
    "any nodes may die at once under %s rollback, even during a checkpoint",
    async (rollback) => {
      const { outcomes, steps } = await simulate(counter({ rollback }), FOUR);
      for (let subset = 1; subset < 16; subset++) {
        const starts = [];
        const program = counter({ rollback }, { seen: (_, step) => starts.push(step) });
        const at = { rank: 0, step: Math.floor(steps[0] * 0.6) + subset };
        const faults = [0, 1, 2, 3].filter((node) => subset >> node & 1)
          .map((node) => ({ type: "kill", node, at }));
        const run = await simulate(program, { ...FOUR, faults });
        expect([run.outcomes, run.struck]).toEqual([outcomes, faults]);
        expect(starts.filter((step) => step === 0)).toHaveLength(4);
      }
    },
  );

  test("the only node may die at any step", async () => {
    const options = { ranks: 2, nodes: 1, kill: "node", compare: true };
    const { runs, unfinished } = await explore(counter({}, { steps: 3 }), options);
    expect([runs > 50, unfinished]).toEqual([true, 0]);
  });

  test("a program whose first of two nodes falls silent starts again", async () => {
    const options = { ranks: 2, nodes: 2, quiet: true };
    const faults = [{ type: "freeze", node: 0, at: 35 }];
    const { outcomes } = await simulate(counter(), options);
    expect((await simulate(counter(), { ...options, faults })).outcomes).toEqual(outcomes);
  });

  test("a program that has lost a checkpoint with both its hosts says so, and starts over", async () => {
    const options = { ranks: 4, nodes: onHosts(4), quiet: true };
    const faults = [1, 2].map((node) => ({ type: "leave", node, graceMs: 0, at: 39 }));
    const run = await simulate(counter(), { ...options, faults });
    expect(run.outcomes).toEqual((await simulate(counter(), options)).outcomes);
    expect(run.notices).toEqual([expect.stringMatching(/is lost, so .* goes back to its start/)]);
  });

  test("replacements stay on the hosts that have the checkpoint, though spares wait", async () => {
    const faults = [{ type: "join", slots: 2, at: 1 }]
      .concat([1, 2].map((node) => ({ type: "kill", node, at: 45 })));
    const run = await simulate(counter(), { nodes: onHosts(4), faults, quiet: true });
    expect([survivorsOf(run).length, run.notices]).toEqual([4, []]);
  });

  const killAll = { nodes: 1, quiet: true, faults: [{ type: "kill", node: 0, at: 35 }] };

  test.each([
    [{ maxRecoveries: 0 }, '"maxRecoveries" is 0'],
    [{ critical: [2] }, "the lost rank 2 critical"],
  ])("a restart obeys %j", async (options, reason) => {
    await expect(simulate(counter(options), killAll)).rejects.toThrow(reason);
  });

  test.each([
    ["a program with a named store", counter({ store: { copies: 1 } })],
    ["a program without spares to take", counter({ sparesOnly: true })],
    ["a program that is not resilient", (_, { sleep }) => sleep(100)],
  ])("%s does not start again", async (_, program) => {
    expect(survivorsOf(await simulate(program, killAll))).toEqual([]);
  });
});

describe("a rank that always dies at the same step ends the program", () => {
  const dying = (stateAt) =>
    resilient(async (comm, run) => {
      for (let step = run.restored?.step ?? 0;; step++) {
        if (step % 2 === 0) await run.checkpoint(stateAt(step));
        await run.sleep(5);
        if (step === 3 && comm.rank === comm.size - 1) await run.crash();
        await comm.barrier();
      }
    });

  test.each([1, 2])("though its loop begins with a checkpoint, on %i ranks", async (ranks) => {
    await expect(simulate(dying((step) => ({ step })), { ranks, quiet: true })).rejects.toThrow(
      /^Cannot recover: 20 recoveries in a row reached no checkpoint/,
    );
  });

  test("though its state holds the time", async () => {
    const program = dying((step) => ({ step, time: Date.now() }));
    await expect(simulate(program, { ranks: 2, quiet: true })).rejects.toThrow(
      "the loss of rank 1 100 times in a row",
    );
  });
});

describe("checkpointIfDue", () => {
  const savesAt = async (options) => {
    const program = resilient(async (_, run) => {
      const saves = [];
      for (let step = 1; step <= 30; step++) {
        await run.sleep(100);
        if (await run.checkpointIfDue(step)) saves.push(step);
      }
      return saves;
    }, options);
    return new Set(valuesOf((await simulate(program, { ranks: 2 })).outcomes).map(String));
  };

  test("saves at the interval that is given, or else at once and then by its cost", async () => {
    expect(await savesAt({ checkpointIntervalMs: 750 })).toEqual(new Set(["8,16,24"]));
    expect(await savesAt({})).toEqual(new Set(["1,11,21"]));
    // For a checkpoint of 2 s and a failure every hour, Young gives 120 s, and Daly 2 s less.
    expect(bestIntervalMs(2000, 3_600_000)).toBe(118_000);
  });

  test.each([["global", [1]], ["local", [1]], ["global", [0, 1, 2]], ["local", [1, 2]]])(
    "under %s rollback, the hosts %j hand over with no step repeated",
    async (rollback, leavers) => {
      const options = { nodes: onHosts(4), quiet: true };
      const { outcomes } = await simulate(counter(), options);
      for (let at = 12; at < 45; at += 4) {
        const steps = [];
        const program = counter({ rollback, checkpointIntervalMs: Infinity }, {
          call: "checkpointIfDue",
          seen: (rank, step) => steps.push(`${rank} ${step}`),
        });
        const faults = leavers.map((node) => ({ type: "leave", node, at }));
        const run = await simulate(program, { ...options, faults });
        expect([run.outcomes, run.steps.length]).toEqual([outcomes, 4 + leavers.length]);
        expect(steps).toHaveLength(4 * 6);
      }
    },
  );
});

describe("an elastic program", () => {
  /** Each of 12 counters is on one rank, and each step adds their sum to all of them. */
  const dealer = (sizes = []) =>
    resilient(async (comm, run) => {
      const own = [run.restored, ...run.adopted.map(({ state }) => state)].filter(Boolean);
      const saved = (await comm.allgather(own)).flat();
      const all = saved.length > 0
        ? saved.flatMap(({ cells }) => cells).sort(([a], [b]) => a - b)
        : Array.from({ length: 12 }, (_, at) => [at, at]);
      const cells = all.filter(([at]) => at % comm.size === comm.rank);
      const state = { step: saved[0]?.step ?? 0, cells };
      if (comm.rank === 0) sizes.push(comm.size);
      for (;;) {
        await run.sleep(100);
        const sum = await comm.allreduce(cells.reduce((sum, [, value]) => sum + value, 0), "sum");
        if (++state.step === 4) return sum;
        for (const cell of cells) cell[1] += sum;
        await run.checkpointIfDue(state);
      }
    }, { elastic: true, checkpointIntervalMs: Infinity });
  const options = {
    ranks: 2,
    nodes: onHosts(2),
    quiet: true,
    faults: [
      ...[1, 2, 3].map((at) => ({ type: "join", at })),
      { type: "leave", node: 0, at: 180 },
      { type: "leave", rank: "+1", at: 180 },
    ],
  };

  test("that starts on 2 hosts, grows to 5 and falls to 3 has the same answer, whoever dies when", async () => {
    const sizes = [];
    const run = await simulate(dealer(sizes), options);
    expect([sizes, survivorsOf(run)]).toEqual([[2, 5, 3], Array(3).fill(66 * 13 ** 3)]);
    const { runs } = await explore(dealer(), { ...options, kill: "node", compare: true });
    expect(runs).toBeGreaterThan(200);
  });

  test("starts again at the size that it had reached", async () => {
    const sizes = [];
    const faults = options.faults.slice(0, 3)
      .concat([0, 1, "+0", "+1", "+2"].map((rank) => ({ type: "kill", rank, at: 250 })));
    const run = await simulate(dealer(sizes), { ...options, faults });
    expect([sizes, survivorsOf(run)]).toEqual([[2, 5, 5], Array(5).fill(66 * 13 ** 3)]);
  });

  test("such as the heat example keeps its bits as it grows and shrinks", async () => {
    const given = { ...options, args: ["40"] };
    const [mean] = survivorsOf(await simulate(heat, { ...given, faults: [] }));
    const faults = options.faults.map((fault) => ({ ...fault, at: Math.min(fault.at, 60) }));
    const run = await simulate(heat, { ...given, faults });
    expect([run.outcomes.length, survivorsOf(run)]).toEqual([5, Array(3).fill(mean)]);
  });
});

test("a resumed run takes the last complete checkpoint of the latest run in its own folder", () => {
  const run = (startedAtMs, origin = "a", ranks = 2) =>
    formatRun({ startedAtMs, ranks, origin, salt: 0 });
  const files = (run, number, owners = [0, 1]) =>
    owners.map((owner) => ({ run, number, nonce: number, count: 2, owner, bytes: 1, lister: 0 }));
  const chosen = (found, isAnySize = false) =>
    choose(found.flat(), { run: run(9), isAnySize })?.number;
  expect(chosen([files(run(1), 50), files(run(2), 3), files(run(2), 4, [1])])).toBe(3);
  expect(chosen([files(run(1), 50), files(run(2), 1, [0])])).toBe(50);
  expect(chosen([files(run(1), 5), files(run(2, "b"), 6)])).toBe(5);
  expect(chosen([files(run(2, "b"), 6)])).toBe(6);
  expect([false, true].map((any) => chosen([files(run(1, "a", 3), 7)], any))).toEqual([
    undefined,
    7,
  ]);
});
