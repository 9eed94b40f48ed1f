import fc from "fast-check";
import { expect, test } from "vitest";
import { OrderedBacklog } from "../../src/pool/master/backlog.ts";
import { TaskScheduler } from "../../src/pool/master/task_scheduler.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { POOL_WINDOW_TASKS } from "../../src/wire/limits.ts";

const value = (format, byte = 0) => ({ format, bytes: new Uint8Array(8).fill(byte) });
const NO = { message: "no" };

/** `hosts` has the name of each worker's host. The host "starter" is the starter. */
function pool(total, hosts, policy = {}) {
  const backlog = new OrderedBacklog(total);
  const warnings = [];
  const defaults = { tries: 3, speculation: "anywhere", verifiedShare: 0, isOpen: false };
  const scheduler = new TaskScheduler(
    backlog,
    { ...defaults, ...policy },
    (text) => warnings.push(text),
  );
  const hostOf = (worker) => ({
    id: hosts[worker],
    name: hosts[worker],
    isStarter: hosts[worker] === "starter",
  });
  const join = (worker) => scheduler.join(worker, hostOf(worker));
  hosts.forEach((_, worker) => join(worker));
  const report = (
    worker,
    { id, start, end },
    compute = (index) => value(index),
    ms = 1000,
    nowMs = 0,
  ) => {
    const results = Array.from(
      { length: end - start },
      (_, at) => compute(start + at, hosts[worker]),
    );
    scheduler.report(worker, hostOf(worker), { lease: id, start, results, ms }, nowMs);
  };
  /** Lets the workers take turns, 100 ms apart, and returns the results in order. */
  const finish = (compute) => {
    const results = [];
    for (let turn = 0; results.length < total && turn < 20 * total + 100; turn++) {
      const lease = scheduler.lease(turn % hosts.length, 100 * turn);
      if (lease) report(turn % hosts.length, lease, compute, 1000, 100 * turn);
      for (let result; (result = backlog.next());) results.push(result);
    }
    return results;
  };
  return { backlog, scheduler, warnings, hostOf, join, report, finish };
}

const valuesUpTo = (count) => Array.from({ length: count }, (_, index) => value(index));

test("every task counts exactly once and in order, whoever joins, dies, stalls or reports late", () => {
  const event = fc.tuple(
    fc.constantFrom("join", "lease", "lease", "report", "report", "stall", "lose"),
    fc.nat(4),
  );
  fc.assert(
    fc.property(
      fc.array(event, { minLength: 100 }),
      fc.constantFrom(0, 0.2),
      (events, verifiedShare) => {
        const { backlog, scheduler, hostOf, join, report } = pool(500, Array(10).fill("a"), {
          verifiedShare,
        });
        const [held, folded] = [new Map(), []];
        let nowMs = 0;
        const act = {
          join,
          lease(worker) {
            const lease = scheduler.lease(worker, nowMs += 40);
            if (lease) held.set(worker, [...held.get(worker) ?? [], lease]);
          },
          report(worker) {
            const lease = held.get(worker)?.shift();
            if (lease) report(worker, lease, undefined, 1, nowMs);
            for (let settled; (settled = backlog.next());) folded.push(settled.format);
          },
          stall(worker) {
            const { id, start } = held.get(worker)?.[0] ?? {};
            if (id) {
              scheduler.stalled(
                worker,
                hostOf(worker),
                { lease: id, start, results: [], ms: 0 },
                nowMs,
              );
            }
          },
          lose: (worker) => scheduler.lose(worker),
        };
        for (const [name, worker] of events) act[name](worker);
        // Without checks, one worker stays silent for good, so the newcomer must repeat its tasks.
        const silent = verifiedShare === 0 ? scheduler.actors.at(-1) : undefined;
        for (const worker of scheduler.actors) if (worker !== silent) act.lose(worker);
        act.join(9);
        for (let round = 0; round < 2000; round++) act.lease(9), act.report(9);
        expect(folded).toEqual([...Array(500).keys()]);
      },
    ),
    { seed: 6 },
  );
});

test("batches follow the measured task time", () => {
  const { scheduler, report } = pool(Infinity, ["a", "a"]);
  const sizesAt = (worker, taskMs) =>
    Array.from({ length: 6 }, () => {
      const lease = scheduler.lease(worker, 0);
      report(worker, lease, undefined, taskMs * (lease.end - lease.start));
      return lease.end - lease.start;
    });
  expect(sizesAt(0, 0.25)).toEqual([1, 4, 16, 64, 100, 100]);
  expect(sizesAt(1, 500)).toEqual([1, 1, 1, 1, 1, 1]);
});

test.each([
  ["anywhere", ["a", "a"], true],
  ["elsewhere", ["a", "b"], true],
  ["elsewhere", ["a", "a"], false],
  ["never", ["a", "b"], false],
])(
  "behind a task that is held up, the window stops growing (speculation %s on %j)",
  (speculation, hosts, isRepeated) => {
    const { backlog, scheduler, report } = pool(Infinity, hosts, { speculation });
    scheduler.lease(0, 0);
    for (let lease; (lease = scheduler.lease(1, 0));) report(1, lease, undefined, 0.01);
    expect(backlog.buffered.size).toBe(POOL_WINDOW_TASKS - 1);
    expect(scheduler.lease(1, 1000)?.start).toBe(isRepeated ? 0 : undefined);
  },
);

test("a worker whose task another has finished is told to stop, once", () => {
  const { scheduler, report } = pool(2, ["a", "b"]);
  scheduler.lease(0, 0);
  report(1, scheduler.lease(1, 0));
  expect([...scheduler.overtaken(5000)]).toEqual([]);
  report(1, scheduler.lease(1, 5000));
  expect([[...scheduler.overtaken(6000)], [...scheduler.overtaken(7000)]]).toEqual([[[0, 0]], []]);
});

test("a task that a worker has from an earlier master is handed out only if that worker is lost", () => {
  const { scheduler, report } = pool(3, ["a"], { speculation: "never" });
  scheduler.stalled(7, { id: "b", name: "b" }, { lease: 90, start: 1, results: [], ms: 0 }, 0);
  const starts = [];
  for (let lease; (lease = scheduler.lease(0, 0)); report(0, lease)) starts.push(lease.start);
  scheduler.lose(7);
  expect([starts, scheduler.lease(0, 0).start]).toEqual([[0, 2], 1]);
});

test("a failed task is tried on another host where there is one", () => {
  const { backlog, scheduler, report } = pool(1, ["a", "b"]);
  report(0, scheduler.lease(0, 0), () => NO);
  expect(scheduler.lease(0, 0)).toBeUndefined();
  report(1, scheduler.lease(1, 0), () => NO);
  report(0, scheduler.lease(0, 0), () => ({ message: "never" }));
  expect(backlog.next()).toEqual({ message: "never", tries: 3 });
});

test.each([["a retry", 0, NO], ["a check", 1, value(1)]])(
  "%s is not kept for a host whose only worker is stuck",
  (_, verifiedShare, result) => {
    const { scheduler, report } = pool(2, ["stuck", "b"], { verifiedShare, speculation: "never" });
    scheduler.lease(0, 0);
    report(1, scheduler.lease(1, 0), () => result);
    const nextAt = (nowMs) => (scheduler.findStuck(nowMs), scheduler.lease(1, nowMs)?.start);
    expect([nextAt(5000), nextAt(20_000)]).toEqual([undefined, 1]);
  },
);

test.each([1, 5])("a task is tried %i times if that is asked for", (tries) => {
  let runs = 0;
  expect(pool(1, ["a"], { tries }).finish(() => (runs++, NO))).toEqual([{ ...NO, tries }]);
  expect(runs).toBe(tries);
});

test("three broken hosts are set aside and named, and no task fails", () => {
  const { finish, warnings } = pool(200, ["x", "y", "z", "good"]);
  expect(finish((index, host) => host === "good" ? value(index) : NO)).toEqual(valuesUpTo(200));
  expect(warnings.sort()).toEqual(
    ["x", "y", "z"].map((name) =>
      `${name} is set aside, as tasks that fail there succeed elsewhere. no`
    ),
  );
});

test("a host that has been mended is taken back", () => {
  const { finish, warnings } = pool(1000, ["x", "good"]);
  const results = finish((index, host) => host === "x" && index < 100 ? NO : value(index));
  expect([results, warnings.at(-1)]).toEqual([
    valuesUpTo(1000),
    "x finishes tasks again, and is no longer set aside",
  ]);
});

test("tasks that fail everywhere, or now and then anywhere, get no host set aside", () => {
  const { finish, warnings } = pool(20_000, ["a", "b", "c"]);
  const random = seededRandom(1, 0);
  const results = finish((index) =>
    (index >= 100 && index < 200) || random() < 0.05 ? NO : value(index)
  );
  expect([results.length, warnings]).toEqual([20_000, []]);
  expect(results.slice(100, 200)).toEqual(Array(100).fill({ ...NO, tries: 3 }));
});

test("the share of tasks that is verified runs a second time, on another host", () => {
  const hostsOf = Array.from({ length: 1000 }, () => []);
  const { finish, warnings } = pool(1000, ["a", "a", "b"], { verifiedShare: 0.05 });
  expect(finish((index, host) => (hostsOf[index].push(host), value(index)))).toEqual(
    valuesUpTo(1000),
  );
  const repeated = hostsOf.filter(({ length }) => length > 1).map((hosts) => hosts.sort().join());
  expect([repeated, warnings]).toEqual([Array(50).fill("a,b"), []]);
});

test.each([
  [
    ["bad", "b", "c"],
    "task 0 gave different values on b and on bad. A third run agrees with b, so bad is set aside",
  ],
  [
    ["bad", "starter"],
    "task 0 gave different values on starter and on bad. A third run agrees with starter, so bad is set aside",
  ],
])("among %j, a third run decides a mismatch", (hosts, warning) => {
  const { finish, warnings } = pool(30, hosts, { verifiedShare: 1 });
  expect(finish((index, host) => value(index, Number(host === "bad")))).toEqual(valuesUpTo(30));
  expect(warnings).toEqual([warning]);
});

test.each([[["a"]], [["starter", "b"]], [["a", "b", "c"]]])(
  "on %j, a task that differs each time is reported as not deterministic, and no host is blamed",
  (hosts) => {
    let runs = 0;
    const { finish, warnings, scheduler } = pool(10, hosts, { verifiedShare: 1 });
    expect(finish((index) => value(index, runs++))).toHaveLength(10);
    expect(warnings).toEqual([
      expect.stringMatching(/^task 0 .*not deterministic.*Math\.random, the clock/),
    ]);
    expect(scheduler.health.setAside).toEqual([]);
  },
);
