import fc from "fast-check";
import { expect, test } from "vitest";
import { TaskScheduler } from "../../src/pool/master/task_scheduler.ts";
import { POOL_WINDOW_TASKS } from "../../src/wire/limits.ts";

const resultsOf = ({ start, end }) =>
  Array.from(
    { length: end - start },
    (_, at) => ({ format: start + at, bytes: new Uint8Array(8) }),
  );

test("every task counts exactly once and in order, whoever joins, dies or reports late", () => {
  const event = fc.tuple(
    fc.constantFrom("join", "lease", "lease", "report", "report", "lose"),
    fc.nat(4),
  );
  fc.assert(
    fc.property(fc.array(event, { minLength: 100 }), (events) => {
      const ledger = new TaskScheduler(500);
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
  const ledger = new TaskScheduler(Infinity);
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
  const ledger = new TaskScheduler(Infinity);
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
  const ledger = new TaskScheduler(1);
  ledger.join(1, "a");
  ledger.join(2, "b");
  ledger.report(1, ledger.lease(1, 0).id, ["no"], 1, 0);
  expect(ledger.lease(1, 0)).toBeUndefined();
  ledger.report(2, ledger.lease(2, 0).id, ["no"], 1, 0);
  ledger.report(1, ledger.lease(1, 0).id, ["never"], 1, 0);
  expect(ledger.next()).toEqual({ message: "never" });
});
