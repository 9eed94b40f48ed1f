import { describe, expect, test, vi } from "vitest";
import { explore, simulate } from "skein-mpi/sim";
import { Transfers } from "../../src/actors/transfers.ts";
import { Layout } from "../../src/collectives/layout.ts";
import { Simulation } from "../../src/sim/simulation.ts";
import { checkInto } from "../fixtures/programs/buffers.ts";
import { codeOf } from "../fixtures/programs/helpers.ts";
import { dealt, MIXED, SIZES } from "../support/placements.ts";
import { expectEnding, inSimulator, valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const range = (length) => [...Array(length).keys()];

describe("every collective matches a serial computation, to the bit", () => {
  const placements = [
    ["one node", SLOW, () => 1],
    ["blocks on three nodes", SLOW, (ranks) => Math.min(3, ranks)],
    ["ranks dealt over hosts and zones", {}, (ranks) => dealt(ranks, MIXED)],
    ["a zone for each rank", SLOW, (ranks) => range(ranks).map((zone) => ({ zone: `z${zone}` }))],
  ];
  for (const [name, options, nodesFor] of placements) {
    test(`in the simulator, with ${name}`, options, async () => {
      for (const ranks of SIZES) {
        expectEnding(
          await inSimulator("collectives", {
            ranks,
            nodes: nodesFor(ranks),
            args: [`${ranks}`],
            seed: ranks,
          }),
        );
      }
    });
  }
});

const big = (fill) => new Float64Array(40_000).fill(fill);
const CALLS = {
  barrier: [(comm) => comm.barrier(), () => undefined],
  bcast: [(comm) => comm.bcast(comm.rank, { root: 3 }), () => 3],
  "large bcast": [async (comm) => (await comm.bcast(big(comm.rank), { root: 3 })).at(-1), () => 3],
  reduce: [
    (comm) => comm.reduce(comm.rank, "sum", { root: 4 }),
    (rank) => rank === 4 ? 21 : undefined,
  ],
  allreduce: [(comm) => comm.allreduce(`${comm.rank}`, (a, b) => a + b), () => "0123456"],
  "large allreduce": [
    async (comm) => (await comm.allreduce(big(comm.rank), "sum")).at(-1),
    () => 21,
  ],
  gather: [
    (comm) => comm.gather(comm.rank, { root: 6 }),
    (rank) => rank === 6 ? range(7) : undefined,
  ],
  allgather: [(comm) => comm.allgather(comm.rank), () => range(7)],
  "large allgather into": [
    async (comm) => {
      const into = new Float64Array(7 * 9000);
      await comm.allgather(big(comm.rank).subarray(0, 9000), { into });
      return range(7).map((rank) => into[9000 * rank]);
    },
    () => range(7),
  ],
  "graph and neighbourAllgather": [
    async (comm) => {
      const graph = await comm.graph({
        sources: [(comm.rank + 6) % 7],
        destinations: [(comm.rank + 1) % 7],
      });
      return (await graph.neighbourAllgather(big(comm.rank), { into: big(-1) }))[0].at(-1);
    },
    (rank) => (rank + 6) % 7,
  ],
  scatter: [(comm) => comm.scatter(range(7), { root: 1 }), (rank) => rank],
  alltoall: [
    (comm) => comm.alltoall(range(7).map((to) => to - comm.rank)),
    (rank) => range(7).map((from) => rank - from),
  ],
  reduceScatter: [(comm) => comm.reduceScatter(range(7), "sum"), (rank) => 7 * rank],
  scan: [(comm) => comm.scan(1, "sum"), (rank) => rank + 1],
  exscan: [(comm) => comm.exscan(1, "sum"), (rank) => rank || undefined],
  split: [
    async (comm) => (await comm.split({ color: comm.rank % 2 })).size,
    (rank) => 4 - rank % 2,
  ],
};

describe.each(["rank", "node"])("killing a %s at any step, with 7 ranks on 3 nodes", (kill) => {
  test.each(Object.keys(CALLS))("leaves %s without a hang or a wrong value", async (name) => {
    const [call, expected] = CALLS[name];
    let raised = 0;
    // The survivors stay to the end, so that no wait is ended by a rank's return.
    const program = async (world) => {
      const result = await call(world).then((value) => ({ value }), ({ code }) => ({ code }));
      await world.shrink();
      return result;
    };
    const { runs } = await explore(program, {
      ranks: 7,
      nodes: 3,
      kill,
      check({ outcomes, faults }) {
        const survivors = outcomes.filter(({ status }) => status === "returned");
        for (const { rank, value } of survivors) {
          expect(value).toEqual(
            "code" in value ? { code: "PROC_FAILED" } : { value: expected(rank) },
          );
          if ("code" in value) raised++;
        }
        if (faults[0]?.at.step === 0 && /barrier|all/.test(name)) {
          expect(survivors.every(({ value }) => "code" in value)).toBe(true);
        }
      },
    });
    expect(runs).toBeGreaterThan(21);
    expect(raised).toBeGreaterThan(0);
  });
});

test("blanks take no room in into, and are no neighbours", async () => {
  const program = async (world, { crash }) => {
    const line = await world.cartesian({ dims: [4] });
    await world.agree(true);
    if (world.rank === 1) await crash();
    for (const comm of [world, line]) await comm.validate();
    await checkInto(world, [0, 2, 3]);
    const into = Int8Array.of(9, 9);
    expect(await world.bcast(into, { root: 1, into })).toBeUndefined();
    const graph = await world.graph({ sources: [1, world.rank], destinations: [world.rank] });
    expect(await graph.neighbourAllgather("own")).toEqual([undefined, "own"]);
    await line.neighbourAllgather(Int8Array.of(world.rank), { into: [into, into.subarray(1)] });
    return [...into];
  };
  const { outcomes } = await simulate(program, { ranks: 4, nodes: 2 });
  expect(valuesOf(outcomes)).toEqual([[9, 9], "lost", [9, 3], [2, 9]]);
});

test.each([[2, 2], [4, 4], [6, 6], [6, dealt(6, MIXED)]])(
  "with into, %i ranks allocate nothing for large parts (%#)",
  async (ranks, nodes) => {
    const { accept } = Transfers.prototype;
    const inPlace = [];
    using _ = vi.spyOn(Transfers.prototype, "accept").mockImplementation(
      function (receive, envelope) {
        accept.call(this, receive, envelope);
        inPlace.push(receive.into !== undefined);
      },
    );
    await simulate(async (world) => {
      const parts = range(ranks).map((rank) => big(rank));
      const into = new Float64Array(ranks * 40_000);
      await world.allgather(into.subarray(40_000 * world.rank).subarray(0, 40_000), { into });
      await world.alltoall(parts, { into });
      await world.gather(parts[0], { into: parts.map(() => big(0)) });
      await world.scatter(parts, { into });
      await world.bcast(parts[0], { into });
      await world.reduceScatter(parts, "sum", { into });
      await world.exscan(parts[0], "sum", { into });
      const ring = await world.cartesian({ dims: [0], periodic: true });
      await ring.neighbourAllgather(parts[0], { into });
    }, { ranks, nodes });
    expect(new Set(inPlace)).toEqual(new Set([true]));
  },
);

test("a rank that is dead to one member and returned to another leaves nobody waiting", async () => {
  const program = async (world, { sleep }) => {
    if (world.rank === 2) return await world.send(0, { dest: 0 });
    await sleep(500);
    const failed = world.getFailed();
    const code = await codeOf(world.bcast(1));
    await world.shrink();
    return [failed, code];
  };
  const faults = [{ type: "cut", between: [2, 0], at: 0 }, { type: "kill", node: 2, at: 200 }];
  const { outcomes } = await simulate(program, { ranks: 3, nodes: 3, faults });
  expect(valuesOf(outcomes).slice(0, 2)).toEqual([[[2], "PROC_FAILED"], [[], "PROC_FAILED"]]);
});

test.each([1, 2, 3, 17])(
  "17 ranks on %i nodes of a two-core host form a star of stars",
  (nodes) => {
    const layout = new Layout(
      range(17),
      (rank) => ({ node: rank % nodes, host: 0, zone: 0, cores: 2 }),
    );
    for (const rank of range(17)) {
      const { parent, children, roots } = layout.forest(rank);
      const parentOf = (member) => member >= nodes ? member % nodes : member > 0 ? 0 : undefined;
      expect(roots).toEqual([0]);
      expect(parent).toBe(parentOf(rank));
      expect(new Set(children)).toEqual(
        new Set(range(17).filter((other) => parentOf(other) === rank)),
      );
    }
  },
);

describe("by the simulator's counts", () => {
  const zones = (count) => range(2 * count).map((node) => ({ zone: `z${node % count}` }));

  test("a broadcast over 4 zones crosses a zone boundary 3 times", async () => {
    for (const nodes of [zones(4), dealt(32, zones(4))]) {
      for (const root of [0, 13, 31]) {
        const { counts } = await simulate((world) => world.bcast(1, { root }), {
          ranks: 32,
          nodes,
        });
        expect([counts.messages, counts.crossings.node, counts.crossings.zone]).toEqual([31, 7, 3]);
      }
    }
  });

  test("a small allreduce over 2 zones waits for one crossing", async () => {
    for (const nodes of [zones(2), dealt(12, zones(2))]) {
      const { counts } = await simulate((world) => world.allreduce(0.1, "sum"), {
        ranks: 12,
        nodes,
      });
      expect([counts.zoneSteps, counts.crossings.zone]).toEqual([1, 2]);
    }
  });

  test("an allgather of large parts on a few ranks sends each part once, and nothing else", async () => {
    const { counts } = await simulate((world) => world.allgather(big(0)).then(() => {}), {
      ranks: 4,
      nodes: 4,
    });
    expect(counts.messages).toBe(12);
  });

  test("zones that nobody named are found from round trips", async () => {
    const nodes = range(6).map((host) => ({ host: `h${host}` }));
    const latencyMs = (from, to) => from % 2 === to % 2 ? 0.3 : 15;
    const program = async (world) => (await world.splitBy("zone")).allgather(world.rank);
    const { outcomes } = await simulate(program, { nodes, latencyMs });
    expect(valuesOf(outcomes).slice(0, 2)).toEqual([[0, 2, 4], [1, 3, 5]]);
  });

  test("an allreduce's steps grow as log n, up to 4,096 ranks", async () => {
    for (const ranks of [64, 512, 4096]) {
      const { counts, outcomes } = await simulate((world) => world.allreduce(1, "sum"), {
        ranks,
        nodes: ranks / 16,
      });
      expect(new Set(valuesOf(outcomes))).toEqual(new Set([ranks]));
      expect(counts.steps).toBeLessThanOrEqual(Math.log2(ranks) + 4);
    }
  });

  test.each([
    ["barrier", (comm) => comm.barrier()],
    ["bcast", (comm) => comm.bcast(1)],
  ])(
    "with half of 512 ranks dead, %s after validate takes a fresh job's steps",
    async (_, call) => {
      const isDead = (rank) => rank >= 1 && rank <= 256;
      const simulation = new Simulation({ ranks: 512, nodes: 32 });
      const program = async (world, { crash, sleep }) => {
        if (isDead(world.rank)) await crash();
        expect((await world.validate()).length).toBe(256);
        await sleep(1000 - performance.now());
        if (world.rank === 0) simulation.recorder.reset();
        await sleep(1000);
        await call(world);
      };
      const { run, problem } = await simulation.run(Array(512).fill(program));
      expect(problem).toBeUndefined();
      const survivors = range(512).filter((rank) => !isDead(rank));
      const nodes = [...Map.groupBy(range(256), (at) => survivors[at] >> 4).values()].map((
        ranks,
      ) => ({ ranks }));
      const fresh = await simulate(call, { nodes });
      expect(run.counts.messages).toBe(fresh.counts.messages);
      expect(run.counts.steps).toBeLessThanOrEqual(fresh.counts.steps);
    },
  );
});
