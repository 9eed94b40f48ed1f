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
      const scheduler = new TaskScheduler(500);
      const [held, folded] = [new Map(), []];
      let nowMs = 0;
      const act = {
        join: (worker) => scheduler.join(worker, "host"),
        lease(worker) {
          const lease = scheduler.actors.includes(worker) && scheduler.lease(worker, nowMs += 100);
          if (lease) held.set(worker, [...held.get(worker) ?? [], lease]);
        },
        report(worker) {
          const lease = held.get(worker)?.shift();
          if (lease) scheduler.report(worker, lease.id, resultsOf(lease), 1, nowMs);
          for (let settled; (settled = scheduler.next());) folded.push(settled.format);
        },
        lose: (worker) => scheduler.lose(worker),
      };
      for (const [name, worker] of events) act[name](worker);
      // The others stay silent for good, so the newcomer must repeat their tasks.
      for (const worker of scheduler.actors.slice(1)) act.lose(worker);
      act.join(9);
      for (let round = 0; round < 2000; round++) act.lease(9), act.report(9);
      expect(folded).toEqual([...Array(500).keys()]);
    }),
    { seed: 6 },
  );
});

test("batches follow the measured task time", () => {
  const scheduler = new TaskScheduler(Infinity);
  const sizesAt = (worker, taskMs) => {
    scheduler.join(worker, "host");
    return Array.from({ length: 6 }, () => {
      const lease = scheduler.lease(worker, 0);
      scheduler.report(worker, lease.id, resultsOf(lease), taskMs * (lease.end - lease.start), 0);
      return lease.end - lease.start;
    });
  };
  expect(sizesAt(1, 0.25)).toEqual([1, 4, 16, 64, 100, 100]);
  expect(sizesAt(2, 500)).toEqual([1, 1, 1, 1, 1, 1]);
});

test("behind a task that is held up, the window stops growing and the task is repeated", () => {
  const scheduler = new TaskScheduler(Infinity);
  scheduler.join(1, "slow");
  scheduler.join(2, "fast");
  scheduler.lease(1, 0);
  for (let lease; (lease = scheduler.lease(2, 0));) {
    scheduler.report(2, lease.id, resultsOf(lease), 0.01, 0);
  }
  expect(scheduler.buffered.size).toBe(POOL_WINDOW_TASKS - 1);
  expect(scheduler.lease(2, 1000)).toMatchObject({ start: 0, end: 1 });
});

test("a failed task is tried on another host where there is one", () => {
  const scheduler = new TaskScheduler(1);
  scheduler.join(1, "a");
  scheduler.join(2, "b");
  scheduler.report(1, scheduler.lease(1, 0).id, ["no"], 1, 0);
  expect(scheduler.lease(1, 0)).toBeUndefined();
  scheduler.report(2, scheduler.lease(2, 0).id, ["no"], 1, 0);
  scheduler.report(1, scheduler.lease(1, 0).id, ["never"], 1, 0);
  expect(scheduler.next()).toEqual({ message: "never" });
});
