import fc from "fast-check";
import { expect, test } from "vitest";
import { Ledger } from "../src/pool/ledger.ts";
import { philox, randomStream } from "../src/random/random.ts";
import { POOL_WINDOW_TASKS } from "../src/wire/limits.ts";

const resultsOf = ({ start, end }) =>
  Array.from(
    { length: end - start },
    (_, at) => ({ format: start + at, bytes: new Uint8Array(8) }),
  );

test.each([
  [[0, 0, 0, 0], [0, 0], [0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8]],
  [[-1, -1, -1, -1], [-1, -1], [0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd]],
  [[0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344], [0xa4093822, 0x299f31d0], [
    0xd16cfe09,
    0x94fdcceb,
    0x5001e420,
    0x24126ea1,
  ]],
])("Philox4x32-10 gives Random123's known answer (%#)", (counter, key, expected) => {
  const block = Uint32Array.from(counter);
  philox(block, ...key);
  expect([...block]).toEqual(expected);
});

test("a stream is pinned to its seed and index", () => {
  const random = randomStream(0, 0);
  expect(random()).toBe(((0x6627e8d5 >>> 5) * 2 ** 26 + (0xe169c58d >>> 6)) / 2 ** 53);
  expect(random()).toBe(((0xbc57ac4c >>> 5) * 2 ** 26 + (0x9b00dbd8 >>> 6)) / 2 ** 53);
  const far = randomStream(2 ** 40 + 1, 2 ** 33 + 2);
  expect([far(), far.normal(), far.normal()]).toMatchInlineSnapshot(`
    [
      0.8157491506265514,
      0.41462452641424974,
      0.12036589153498284,
    ]
  `);
});

test("normal draws have the moments of a normal distribution", () => {
  const draws = Array.from({ length: 200_000 }, (_, index) => randomStream(7, index).normal());
  const moment = (power) => draws.reduce((sum, draw) => sum + draw ** power, 0) / draws.length;
  [0, 1, 0, 3].forEach((expected, at) => expect(moment(at + 1)).toBeCloseTo(expected, 1));
});

test("every task counts exactly once and in order, whoever joins, dies or reports late", () => {
  const event = fc.tuple(
    fc.constantFrom("join", "lease", "lease", "report", "report", "lose"),
    fc.nat(4),
  );
  fc.assert(
    fc.property(fc.array(event, { minLength: 100 }), (events) => {
      const ledger = new Ledger(500);
      const [held, folded] = [new Map(), []];
      let nowMs = 0;
      const act = {
        join: (worker) => ledger.join(worker, "host"),
        lease(worker) {
          const lease = ledger.actors.includes(worker) && ledger.lease(worker, nowMs += 100);
          if (lease) held.set(worker, [...held.get(worker) ?? [], lease]);
        },
        report(worker) {
          const lease = held.get(worker)?.shift();
          if (lease) ledger.report(worker, lease.id, resultsOf(lease), 1, nowMs);
          for (let settled; (settled = ledger.next());) folded.push(settled.format);
        },
        lose: (worker) => ledger.lose(worker),
      };
      for (const [name, worker] of events) act[name](worker);
      // The others stay silent for good, so the newcomer must repeat their tasks.
      for (const worker of ledger.actors.slice(1)) act.lose(worker);
      act.join(9);
      for (let round = 0; round < 2000; round++) act.lease(9), act.report(9);
      expect(folded).toEqual([...Array(500).keys()]);
    }),
    { seed: 6 },
  );
});

test("batches follow the measured task time", () => {
  const ledger = new Ledger(Infinity);
  const sizesAt = (worker, taskMs) => {
    ledger.join(worker, "host");
    return Array.from({ length: 6 }, () => {
      const lease = ledger.lease(worker, 0);
      ledger.report(worker, lease.id, resultsOf(lease), taskMs * (lease.end - lease.start), 0);
      return lease.end - lease.start;
    });
  };
  expect(sizesAt(1, 0.25)).toEqual([1, 4, 16, 64, 100, 100]);
  expect(sizesAt(2, 500)).toEqual([1, 1, 1, 1, 1, 1]);
});

test("behind a task that is held up, the window stops growing and the task is repeated", () => {
  const ledger = new Ledger(Infinity);
  ledger.join(1, "slow");
  ledger.join(2, "fast");
  ledger.lease(1, 0);
  for (let lease; (lease = ledger.lease(2, 0));) {
    ledger.report(2, lease.id, resultsOf(lease), 0.01, 0);
  }
  expect(ledger.window.size).toBe(POOL_WINDOW_TASKS - 1);
  expect(ledger.lease(2, 1000)).toMatchObject({ start: 0, end: 1 });
});

test("a failed task is tried on another host where there is one", () => {
  const ledger = new Ledger(1);
  ledger.join(1, "a");
  ledger.join(2, "b");
  ledger.report(1, ledger.lease(1, 0).id, ["no"], 1, 0);
  expect(ledger.lease(1, 0)).toBeUndefined();
  ledger.report(2, ledger.lease(2, 0).id, ["no"], 1, 0);
  ledger.report(1, ledger.lease(1, 0).id, ["never"], 1, 0);
  expect(ledger.next()).toEqual({ message: "never" });
});
