import fc from "fast-check";
import { expect, test } from "vitest";
import {
  entryTo,
  nextProgram,
  poolShares,
  slotsFor,
  supervisionOf,
} from "../../src/cluster/state/shares.ts";
import { countFitting, roomOfTask, without } from "../../src/pool/resources/fit.ts";
import { CLUSTER_RUNNING_POOLS } from "../../src/wire/limits.ts";

const pool = (id, total = Infinity, spec = {}) => (
  { submission: { id, kind: "pool", manifest: { spec, facts: { total } } } }
);
const program = (id, ranks) => ({ submission: { id, kind: "program", ranks, spares: 0 } });
const hostsWith = (workers, jobs) =>
  workers.map((count, at) => ({
    id: `h${at}`,
    workers: count,
    addresses: [],
    isReachable: true,
    holds: jobs.map(({ submission }) => submission.id),
    work: [],
  }));

/** Each job's workers, when every host works out its own part. */
function totals(hosts, jobs) {
  const shares = hosts.map(({ id }) => poolShares(hosts, jobs, id));
  return jobs.map(({ submission: { id } }) =>
    shares.reduce((sum, own) => sum + (own.get(id) ?? 0), 0)
  );
}

test("running pools get all the workers, in shares that differ by at most one", () => {
  const workers = fc.array(fc.nat(9), { minLength: 1, maxLength: 8 });
  fc.assert(
    fc.property(workers, fc.integer({ min: 1, max: 12 }), (counts, length) => {
      const jobs = Array.from({ length }, (_, at) => pool(`a-${at + 1}`));
      const all = totals(hostsWith(counts, jobs), jobs);
      const running = all.splice(0, CLUSTER_RUNNING_POOLS);
      expect(Math.max(...running) - Math.min(...running)).toBeLessThanOrEqual(1);
      expect(running.reduce((a, b) => a + b)).toBe(counts.reduce((a, b) => a + b));
      expect(all.filter(Boolean)).toEqual([]);
    }),
    { seed: 1 },
  );
});

test("no host is dealt more than it lends, and what is left over fits no task", () => {
  const needs = fc.record({
    cpus: fc.integer({ min: 1, max: 4 }),
    memoryBytes: fc.option(fc.integer({ min: 1, max: 60 }), { nil: undefined }),
  });
  const lent = fc.record({
    workers: fc.integer({ min: 1, max: 9 }),
    memoryBytes: fc.integer({ min: 10, max: 100 }),
    isStrict: fc.boolean(),
  });
  const some = { minLength: 1, maxLength: 5 };
  fc.assert(
    fc.property(fc.array(needs, some), fc.array(lent, some), (specs, lents) => {
      const jobs = specs.map((spec, at) => pool(`a-${at + 1}`, Infinity, spec));
      const hosts = hostsWith(lents, jobs).map((host, at) => ({ ...host, ...lents[at] }));
      for (const host of hosts) {
        const shares = poolShares(hosts, jobs, host.id);
        const tasks = specs.map((spec) => roomOfTask(spec, host));
        const left = tasks.reduce(
          (room, task, at) => without(room, task, shares.get(`a-${at + 1}`) ?? 0),
          host,
        );
        expect(Math.min(left.workers, left.memoryBytes)).toBeGreaterThanOrEqual(0);
        expect(tasks.filter((task) => countFitting(task, left) > 0)).toEqual([]);
      }
    }),
    { seed: 1 },
  );
});

test("a pool with few tasks, or one that a host refuses, leaves its share to the others", () => {
  const jobs = [pool("a-1", 1), pool("a-2"), pool("a-3")];
  const hosts = hostsWith([5, 4], jobs);
  expect(totals(hosts, jobs)).toEqual([1, 4, 4]);
  for (const host of hosts) host.work = [{ job: "a-2", refusal: "no permission" }];
  expect(totals(hosts, jobs)).toEqual([1, 0, 8]);
});

test("a program waits until its ranks fit, spans two hosts, and takes its workers from the pools", () => {
  const jobs = [program("a-1", 17), program("a-2", 6), program("a-3", 11), pool("a-4")];
  const hosts = hostsWith([8, 8], jobs);
  expect(nextProgram(hosts, jobs).job).toBe(jobs[1]);
  const slots = slotsFor(hosts, jobs, jobs[1]);
  expect(slots.toSorted()).toEqual([["h0", 3], ["h1", 3]]);
  hosts[0].work = [{ job: "a-2", supervision: { start: 1, fewestHosts: 2, slots } }];
  expect([nextProgram(hosts, jobs), totals(hosts, jobs)]).toEqual([undefined, [0, 0, 0, 10]]);
  expect(nextProgram(hosts.slice(1), jobs)).toEqual({ job: jobs[1], host: "h1" });
});

test("a program that is started again goes first to the hosts that may have its checkpoints", () => {
  const jobs = [program("a-1", 2)];
  for (let at = 0; at < 6; at++) {
    const hosts = hostsWith([1, 1, 1, 1, 1, 1], jobs);
    hosts[at].work = [{ job: "a-1", hasHadRanks: true }];
    expect(slotsFor(hosts, jobs, jobs[0])[0]).toEqual([`h${at}`, 1]);
  }
});

test("one host that can be dialled founds a pool, and the others wait for its address", () => {
  const hosts = hostsWith([1, 1, 1], [pool("a-1")]).map((host, at) => ({
    ...host,
    isReachable: at === 1,
  }));
  const entries = () => hosts.map(({ id }) => entryTo(hosts, "a-1", id));
  expect(entries()).toEqual([undefined, [], undefined]);
  hosts[1].work = [{ job: "a-1", pool: { addresses: ["there"] } }];
  expect(entries()).toEqual([[["there"]], [], [["there"]]]);
});

test("a job whose result is still being copied is not started again", () => {
  const jobs = [program("a-1", 1), pool("a-2")];
  const hosts = hostsWith([1, 1], jobs);
  hosts[0].work = jobs.map(({ submission }) => ({ job: submission.id, endedWith: 1 }));
  expect([nextProgram(hosts, jobs), totals(hosts, jobs)]).toEqual([undefined, [0, 0]]);
  expect([nextProgram(hosts.slice(1), jobs).job, totals(hosts.slice(1), jobs)]).toEqual([jobs[0], [
    0,
    1,
  ]]);
});

test("of two supervisors, the one that was cut off gives way, and otherwise the later one", () => {
  const winner = (...claims) =>
    supervisionOf(
      claims.map((supervision, id) => ({ id, work: [{ job: "a-1", supervision }] })),
      "a-1",
    ).host;
  expect(winner({ start: 1, fewestHosts: 1 }, { start: 2, fewestHosts: 4 })).toBe(1);
  expect(winner({ start: 1, fewestHosts: 4 }, { start: 2, fewestHosts: 1 })).toBe(0);
  expect(winner({ start: 2, fewestHosts: 2 }, { start: 1, fewestHosts: 2 })).toBe(1);
});
