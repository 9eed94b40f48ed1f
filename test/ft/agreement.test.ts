import { afterEach, describe, expect, test, vi } from "vitest";
import { explore, simulate } from "skein-mpi/sim";
import { Notices } from "../../src/ft/notices.ts";
import { SimNode } from "../../src/sim/parts/sim_node.ts";
import { Simulation } from "../../src/sim/simulation.ts";
import { codeOf } from "../fixtures/programs/helpers.ts";
import { checkAgreements, randomRun } from "../support/agreement_runs.ts";
import { DENO, start } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";

afterEach(() => vi.restoreAllMocks());

const range = (length) => [...Array(length).keys()];
const lostIn = ({ outcomes }) =>
  outcomes.filter(({ status }) => status === "lost").map(({ rank }) => rank);

test("in 2,000 seeds of faults, survivors never disagree and every call ends", async () => {
  const reasons = new Set();
  for (let seed = 0; seed < 2000; seed++) {
    for (const { reason } of (await randomRun(seed)).outcomes) reasons.add(reason);
  }
  expect([...reasons]).toEqual(
    expect.arrayContaining(["it had no quorum", "its node fell silent", "its node was killed"]),
  );
});

describe.each([3, 4])("with %i nodes, at every message of an agreement", (nodes) => {
  const base = { nodes, ranks: nodes, calls: ["agree", "shrink"] };
  const packets = range(8 * (nodes - 1));
  const pairs = range(nodes).flatMap((a) => range(nodes).filter((b) => b !== a).map((b) => [a, b]));

  test("any node may be killed or frozen, and only it is lost", async () => {
    for (const packet of packets) {
      for (
        const fault of range(nodes).flatMap((
          node,
        ) => [{ type: "kill", node }, { type: "freeze", node }])
      ) {
        expect(lostIn(await checkAgreements({ ...base, faults: [{ ...fault, at: { packet } }] })))
          .toEqual([fault.node]);
      }
    }
  });

  test("any link may be cut, one way or both, and nobody is lost", async () => {
    for (const packet of packets) {
      for (const between of pairs) {
        for (const oneWay of [true, false]) {
          const faults = [{ type: "cut", between, oneWay, at: { packet } }];
          expect(lostIn(await checkAgreements({ ...base, faults }))).toEqual([]);
        }
      }
    }
  });

  test("the coordinator may die, and its successor at any later message", async () => {
    for (const packet of packets) {
      for (const later of packets) {
        const faults = [{ type: "kill", node: 0, at: { packet } }, {
          type: "kill",
          node: 1,
          at: { packet: packet + later },
        }];
        expect(lostIn(await checkAgreements({ ...base, faults })).every((rank) => rank < 2)).toBe(
          true,
        );
      }
    }
  });
});

test("a 3 : 2 split during shrink never makes two worlds, and the three stay whenever it heals", async () => {
  const seen = new Set();
  for (const nodes of [[3, 4], [0, 1], [0, 3]]) {
    for (const forMs of [undefined, ...range(40).map((step) => 600 + 50 * step)]) {
      const results = [];
      const program = async (world, { sleep }) => {
        results[world.rank] = await world.shrink().then(({ size }) => size, ({ code }) => code);
        await sleep(6000);
        return await codeOf(world.agree(true));
      };
      const faults = [{ type: "partition", nodes, at: { packet: 2 }, forMs }];
      const run = await simulate(program, { ranks: 5, nodes: 5, faults, failureTimeoutMs: 1000 });
      expect(lostIn(run).every((rank) => nodes.includes(rank))).toBe(true);
      const sizes = new Set(results.filter((result) => typeof result === "number"));
      expect(sizes.size).toBe(1);
      if (forMs === undefined) {
        expect(results).toEqual(range(5).map((rank) => nodes.includes(rank) ? "NO_QUORUM" : 3));
      }
      for (const result of results) seen.add(result);
    }
  }
  expect([...seen]).toEqual(expect.arrayContaining([3, 5, "NO_QUORUM", "EXPELLED"]));
});

test("a communicator most of whose nodes are only presumed dead has no quorum", async () => {
  const program = async (world, { sleep }) => {
    const few = await world.split({ color: world.rank < 3 ? 0 : 1 });
    const bold = await few.dup({ partitions: "continue" });
    await sleep(100);
    return [await codeOf(few.shrink()), (await bold.shrink()).size];
  };
  const faults = [1, 2].map((node) => ({ type: "freeze", node, at: 50 }));
  const { outcomes } = await simulate(program, { ranks: 7, nodes: 7, faults });
  expect(outcomes[0].value).toEqual(["NO_QUORUM", 1]);
});

describe("the detector", () => {
  const waitsForLosses = (count) => async (world, { sleep }) => {
    while (world.getFailed().length < count) await sleep(50);
    return performance.now();
  };

  test.each([[[2, 3]], [[1, 2, 3, 4, 5, 6, 7]]])(
    "finds nodes %j, which vanish together, in about one timeout",
    async (victims) => {
      const faults = victims.map((node) => ({ type: "freeze", node, at: 1000 }));
      const { outcomes } = await simulate(waitsForLosses(victims.length), {
        ranks: 16,
        nodes: 16,
        faults,
      });
      const times = valuesOf(outcomes).filter((value) => value !== "lost");
      expect(Math.min(...times)).toBeGreaterThan(10_000);
      expect(Math.max(...times)).toBeLessThan(14_000);
    },
  );

  test.each(["quorum", "continue"])(
    "lets a deaf node expel nobody but itself (%s)",
    async (partitions) => {
      const faults = [0, 1, 3, 4].map((node) => ({
        type: "cut",
        between: [node, 2],
        oneWay: true,
        at: 10,
        forMs: 25_000,
      }));
      const program = async (world, { sleep }) => (await sleep(60_000), world.getFailed());
      const { outcomes } = await simulate(program, { ranks: 5, nodes: 5, faults, partitions });
      if (partitions === "quorum") expect(valuesOf(outcomes)).toEqual([[2], [2], "lost", [2], [2]]);
      else {expect(
          valuesOf(outcomes).filter((value) => value !== "lost").every((failed) =>
            `${failed}` === "2" || failed.length === 4
          ),
        ).toBe(true);}
    },
  );

  test("gives up one end of a chain that is too long for one relay", async () => {
    const faults = [[0, 2], [0, 3], [1, 3]].map((between) => ({ type: "cut", between, at: 0 }));
    const { outcomes } = await simulate(async (world) => (await world.shrink()).size, {
      ranks: 4,
      nodes: 4,
      faults,
    });
    expect(valuesOf(outcomes).sort()).toEqual([3, 3, 3, "lost"]);
  });

  test("lets two nodes whose link is cut lose exactly one of them", async () => {
    const faults = [{ type: "cut", between: [0, 1], at: 0 }];
    expect(lostIn(await simulate((world) => world.shrink(), { ranks: 2, nodes: 2, faults })))
      .toEqual([1]);
  });
});

describe("a revoke whose rank dies after telling one neighbour", () => {
  const run = () => {
    const cuts = range(12).slice(2).map((node) => ({ type: "cut", between: [0, node], at: 5 }));
    const program = async (world, { sleep }) => {
      await sleep(10);
      if (world.rank === 0) world.revoke();
      return await codeOf(world.recv({ source: world.rank }));
    };
    return simulate(async (world, context) => {
      const code = await program(world, context);
      await context.sleep(1e6);
      return code;
    }, { ranks: 12, nodes: 12, faults: [...cuts, { type: "kill", node: 0, at: 11 }] });
  };
  const EVERYONE = ["lost", ...Array(11).fill("REVOKED")];
  const stopForwarding = () => {
    const { spread } = SimNode.prototype;
    vi.spyOn(SimNode.prototype, "spread").mockImplementation(function (notice, from) {
      if (from === undefined) spread.call(this, notice);
    });
  };
  const stopCatchingUp = () => vi.spyOn(Notices.prototype, "catchUp").mockImplementation(() => {});

  test("reaches everyone by gossip alone", async () => {
    stopCatchingUp();
    expect(valuesOf((await run()).outcomes)).toEqual(EVERYONE);
  });

  test("reaches everyone by catching up alone", async () => {
    stopForwarding();
    expect(valuesOf((await run()).outcomes)).toEqual(EVERYONE);
  });

  test("is caught as a deadlock if nobody passes it on", async () => {
    stopForwarding();
    stopCatchingUp();
    await expect(run()).rejects.toMatchObject({ code: "DEADLOCK" });
  });
});

test.each([["local", true], ["create", false], ["coll", false]])(
  "with uniform %s, a split's outcomes can differ: %s",
  async (uniform, canDiffer) => {
    let hasDiffered = false;
    const program = async (world) => {
      const first = await codeOf(world.bcast(1));
      const code = first === "ok" ? await codeOf(world.split({ color: 0 })) : first;
      await world.shrink();
      return code;
    };
    const check = ({ outcomes }) => {
      hasDiffered ||= new Set(valuesOf(outcomes).filter((value) => value !== "lost")).size > 1;
    };
    await explore(program, { ranks: 5, nodes: 3, uniform, check });
    expect(hasDiffered).toBe(canDiffer);
  },
);

test("an agreement takes O(log n) steps and O(n) messages, up to 1,024 nodes", async () => {
  for (const nodes of [8, 64, 1024]) {
    const simulation = new Simulation({ ranks: nodes, nodes, latencyMs: () => 1 });
    let [packets, slowestMs] = [0, 0];
    const program = async (world, { sleep }) => {
      await world.agree(true);
      await sleep(100 - performance.now());
      const before = simulation.recorder.counts.packets;
      await world.agree(true);
      slowestMs = Math.max(slowestMs, performance.now() - 100);
      await sleep(150 - performance.now());
      packets = Math.max(packets, simulation.recorder.counts.packets - before);
    };
    expect((await simulation.run(Array(nodes).fill(program))).problem).toBeUndefined();
    expect(packets).toBe(4 * (nodes - 1));
    // Four passes over a tree of fan-out 8, at no more than 1.25 ms a hop.
    expect(slowestMs).toBeLessThan(4 * Math.ceil(Math.log2(nodes) / 3) * 1.26);
  }
});

test.each([["agree", 100_000, 500_000], ["shrink", 1000, 2_500_000]])(
  "memory is flat over many calls of %s",
  async (call, rounds, limitBytes) => {
    const { stdout, status } = await start([
      ...DENO,
      "--v8-flags=--expose-gc",
      "test/support/heap_growth.ts",
      call,
      `${rounds}`,
    ]).ended;
    expect(status).toBe(0);
    expect(parseInt(stdout)).toBeLessThan(limitBytes);
  },
);

test.each(["local", "coll"])(
  "with uniform %s, calls line up again after a passing lack of quorum",
  async (uniform) => {
    const program = async (world, { sleep }) => {
      await sleep(10);
      const calls = [world.allreduce(1, "sum"), world.agree(1)];
      const codes = await Promise.all(calls.map(codeOf));
      await sleep(40_000);
      return [codes[1], await world.allreduce(1, "sum"), (await world.shrink()).size];
    };
    const faults = [{ type: "freeze", node: 0, at: 5, forMs: 30_000 }];
    const { outcomes } = await simulate(program, { ranks: 2, nodes: 2, faults, uniform });
    expect(valuesOf(outcomes)).toEqual([["ok", 2, 2], ["NO_QUORUM", 2, 2]]);
  },
);

test("uniform calls keep their order behind a validate that is not awaited", async () => {
  const program = async (world) => {
    const validating = world.validate();
    if (world.rank === 0) await validating;
    return await Promise.all([world.barrier(), world.agree(1)].map(codeOf));
  };
  expect(valuesOf((await simulate(program, { ranks: 2, uniform: "coll" })).outcomes)).toEqual([[
    "ok",
    "ok",
  ], ["ok", "ok"]]);
});

test("onFailure spares a rank that has freed the communicator, or has returned", async () => {
  const program = async (world, { sleep, crash }) => {
    const comm = await (await world.split({ color: world.rank < 3 ? 0 : 1 })).dup({
      onFailure: "abort",
    });
    if (world.rank === 0) return void world.send(new Uint8Array(1e6), { dest: 3 });
    if (world.rank === 1) comm.irecv({ source: 2 }), comm.free();
    await sleep(10);
    if (world.rank === 2) await crash();
    await sleep(1000);
    return world.rank === 3 ? (await world.recv({ source: 0 })).data.length : "alive";
  };
  expect(valuesOf((await simulate(program)).outcomes)).toEqual([undefined, "alive", "lost", 1e6]);
});
