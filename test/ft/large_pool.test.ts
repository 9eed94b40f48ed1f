// Membership in pools that are too large for every node to be connected to every other.
import fc from "fast-check";
import { expect, test } from "vitest";
import { Membership } from "../../src/ft/membership.ts";
import { ringNeighbours } from "../../src/ft/neighbours.ts";
import { actorId, NODE_IDS } from "../../src/wire/ids.ts";
import {
  DEFAULT_FAILURE_TIMEOUT_MS as TIMEOUT_MS,
  IDLE_DATA_CONNECTION_MS,
  REMEMBERED_DEATHS,
  REPLAYED_DEATHS,
} from "../../src/wire/limits.ts";
import { SimulatedPool } from "../support/simulated_pool.ts";

const ascending = (ids) => [...ids].sort((a, b) => a - b);
const mostConnections = (pool) =>
  Math.max(...[...pool.live].map((id) => pool.connectionsOf(id).size));

function expectIntact(pool, label) {
  expect([pool.agrees(), pool.expelled], label).toEqual([true, []]);
}

function settled(size, seed) {
  const pool = new SimulatedPool(size, seed);
  pool.run(TIMEOUT_MS);
  return pool;
}

/** Sends a report to every other node, and returns the set of those that it has yet to reach. */
function reportToAll(pool, from) {
  const waiting = pool.live.difference(new Set([from]));
  pool.onEvent = (node, { type }) => type === "report" && waiting.delete(node);
  pool.node(from).act(() => pool.node(from).core.sendReport(waiting, "hello"));
  return waiting;
}

test("neighbours are mutual and at most six, and a join gives no two old nodes a new link", () => {
  const ids = fc.uniqueArray(fc.noBias(fc.integer({ min: 0, max: NODE_IDS - 1 })), {
    minLength: 2,
    maxLength: 80,
    size: "max",
  });
  fc.assert(
    fc.property(ids, ([joiner, ...others]) => {
      const [before, after] = [ascending(others), ascending([joiner, ...others])];
      for (const node of before) {
        const neighbours = ringNeighbours(after, node);
        expect(neighbours.length).toBeLessThanOrEqual(6);
        expect(neighbours.filter((other) => !ringNeighbours(after, other).includes(node)))
          .toEqual([]);
        expect([joiner, ...ringNeighbours(before, node)])
          .toEqual(expect.arrayContaining(neighbours));
      }
    }),
    { seed: 1, numRuns: 20 },
  );
});

test("48 nodes that join one by one keep six connections each, and a join opens no more", () => {
  const pool = new SimulatedPool(1);
  const [founder] = pool.live;
  while (pool.live.size < 48) pool.join(founder), pool.run(TIMEOUT_MS);
  const { dials } = pool;
  const last = pool.join(founder);
  pool.run(TIMEOUT_MS);
  expectIntact(pool);
  expect(mostConnections(pool)).toBe(6);
  // Both ends may dial at once.
  expect(pool.dials - dials).toBeLessThanOrEqual(2 * pool.connectionsOf(last).size);
});

test("a notice from a joiner spreads at once, before it has chosen its neighbours", () => {
  const pool = settled(20);
  const joiner = pool.join();
  const worker = actorId(joiner, 1);
  const node = pool.node(joiner);
  node.act(() => (node.core.addActor(worker), node.core.actorDied(worker)));
  pool.run(1000);
  expect([...pool.live].filter((id) => !pool.node(id).core.membership.hasEnded(worker))).toEqual(
    [],
  );
});

test("a connection stays open while it carries data now and then, and closes afterwards", () => {
  const pool = settled(20);
  const leader = pool.anyNode();
  reportToAll(pool, leader);
  pool.run(TIMEOUT_MS);
  const { dials } = pool;
  for (let round = 0; round < 5; round++) reportToAll(pool, leader), pool.run(TIMEOUT_MS);
  expect([pool.connectionsOf(leader).size, pool.dials]).toEqual([19, dials]);
  pool.run(IDLE_DATA_CONNECTION_MS);
  expect([mostConnections(pool), pool.dials]).toEqual([6, dials]);
  const waiting = reportToAll(pool, leader);
  pool.run(100);
  expect([...waiting]).toEqual([]);
});

test("what a node keeps, and what a joiner is sent, do not grow with past members", () => {
  const pool = settled(10);
  const costAfter = (joins) => {
    for (let at = 0; at < joins; at++) pool.join(), pool.kill(pool.anyNode()), pool.run(4000);
    pool.run(2 * TIMEOUT_MS);
    const joiner = pool.join();
    pool.run(TIMEOUT_MS);
    return pool.traffic.get(joiner).bytes / pool.connectionsOf(joiner).size;
  };
  const early = costAfter(REPLAYED_DEATHS);
  expect(costAfter(3 * REPLAYED_DEATHS)).toBeLessThan(1.5 * early);
  expectIntact(pool);
  for (const id of pool.live) expect(pool.node(id).core.notices.length).toBe(REPLAYED_DEATHS);
});

test("a pool's membership forgets a dead node's actors, and its oldest deaths", () => {
  const membership = new Membership([0]);
  for (let node = 1; node <= REMEMBERED_DEATHS + 1; node++) {
    membership.deadActors.add(actorId(node, 1));
    membership.markDead(node, false);
    membership.prune(node);
  }
  expect([membership.deadActors.size, membership.knows(1), membership.knows(2)])
    .toEqual([0, false, true]);
});

test("a death stays final after its notice has left every log", () => {
  const pool = settled(10);
  const [sleeper, founder] = pool.live;
  pool.freeze(sleeper);
  pool.run(2 * TIMEOUT_MS);
  for (let at = 0; at <= REPLAYED_DEATHS; at++) {
    const visitor = pool.join(founder);
    pool.run(4000);
    pool.kill(visitor);
  }
  pool.run(2 * TIMEOUT_MS);
  pool.node(sleeper).freeze(-1);
  pool.run(TIMEOUT_MS);
  expect([pool.agrees(), pool.expelled]).toEqual([true, [sleeper]]);
});

test("after joins, kills and freezes that overlap, the survivors have exactly each other", () => {
  for (let seed = 0; seed < 15; seed++) {
    const pool = settled(10 + 2 * seed, seed);
    const { random } = pool.machine;
    for (let step = 0; step < 30; step++) {
      const [node, choice] = [pool.anyNode(), random()];
      if (choice < 0.7) pool.join(node);
      // Some contacts die just as they admit a node.
      if (choice > 0.55 && pool.live.size > 8) pool[random() < 0.5 ? "kill" : "freeze"](node);
      pool.run(random() ** 4 * 3000);
    }
    pool.run(6 * TIMEOUT_MS);
    expectIntact(pool, `seed ${seed}`);
    expect(mostConnections(pool), `seed ${seed}`).toBeLessThanOrEqual(6);
  }
});

test("a frozen node is declared dead after about the timeout, by asking only a few", () => {
  const pool = settled(100);
  const { dials } = pool;
  pool.freeze(pool.anyNode());
  pool.run(0.8 * TIMEOUT_MS);
  expect(pool.agrees()).toBe(false);
  pool.run(0.4 * TIMEOUT_MS);
  expectIntact(pool);
  expect(pool.dials - dials).toBeLessThan(100);
});

test("40 nodes whose handshakes take up to twice the timeout join at once, and none is lost", () => {
  for (let seed = 0; seed < 5; seed++) {
    const pool = new SimulatedPool(1, seed);
    const [founder] = pool.live;
    pool.dialMs = () => 2 * TIMEOUT_MS * pool.machine.random();
    while (pool.live.size <= 40) pool.join(founder), pool.run(50);
    pool.run(8 * TIMEOUT_MS);
    expectIntact(pool, `seed ${seed}`);
    expect(mostConnections(pool), `seed ${seed}`).toBe(6);
    // Connecting every pair would take 820 dials, or twice that if both ends dial.
    expect(pool.dials, `seed ${seed}`).toBeLessThan(820);
  }
});

test.each([2, 10, 30])(
  "nodes that cannot be dialled are reached, when %i of 31 are so",
  (count) => {
    for (let seed = 0; seed < 5; seed++) {
      const pool = new SimulatedPool(1, seed);
      const [founder] = pool.live;
      const hidden = new Set();
      pool.dialMs = (_, to) => hidden.has(to) ? Infinity : 0;
      while (pool.live.size < 31) {
        const id = pool.join(founder);
        if (pool.live.size > 31 - count) hidden.add(id);
        pool.run(2000);
      }
      pool.run(6 * TIMEOUT_MS);
      const waiting = reportToAll(pool, [...hidden][0]);
      pool.run(3 * TIMEOUT_MS);
      expect([...waiting], `seed ${seed}`).toEqual([]);
      expectIntact(pool, `seed ${seed}`);
    }
  },
);

test.each([1, 3, 20])(
  "when %i of 40 nodes are cut off, each side keeps exactly its own",
  (count) => {
    for (let seed = 0; seed < 5; seed++) {
      const pool = settled(40, seed);
      const few = new Set();
      while (few.size < count) few.add(pool.anyNode());
      const rest = pool.live.difference(few);
      const { network } = pool.machine;
      for (const a of few) for (const b of rest) network.cut(a, b, 1), network.cut(b, a, 1);
      pool.run(6 * TIMEOUT_MS);
      expect([pool.agrees(few), pool.agrees(rest), pool.expelled], `seed ${seed}`)
        .toEqual([true, true, []]);
    }
  },
);
