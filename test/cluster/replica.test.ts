import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { HostNews } from "../../src/cluster/host/host_news.ts";
import { Attempts } from "../../src/cluster/state/attempts.ts";
import { HostMap } from "../../src/cluster/state/host_map.ts";
import { IdSet, rangeOf } from "../../src/cluster/state/id_set.ts";
import { JobList, withoutResults } from "../../src/cluster/state/job_list.ts";
import { Replica } from "../../src/cluster/state/replica.ts";
import {
  CLUSTER_ENDED_BYTES,
  CLUSTER_ENDED_JOBS,
  CLUSTER_MAX_NEIGHBOURS,
} from "../../src/wire/limits.ts";
import { churn } from "../support/cluster_runs.ts";
import { DISK_IS_FULL, sign, SimulatedCluster, submission } from "../support/simulated_cluster.ts";

function clusterOf(count, optionsOf = () => ({})) {
  const cluster = new SimulatedCluster(1);
  for (let machine = 0; machine < count; machine++) cluster.start(machine, optionsOf(machine));
  cluster.runFor(10_000);
  return cluster;
}

const liveCounts = (cluster) => cluster.running.map(({ replica }) => replica.hosts.live.length);
const jobOf = (id, ending) => ({
  order: sign(submission(id)),
  submission: submission(id),
  starts: 0,
  ending,
});

test("in 1,000 seeds with every fault, all hosts get the same endings, and no job fails needlessly", () => {
  const runs = Array.from({ length: 1000 }, (_, seed) => churn(seed));
  // The runs would prove nothing if these things had not happened.
  const least = {
    done: 2500,
    failed: 1000,
    cancelled: 300,
    doneAfterFailing: 300,
    doneInSeveralWays: 100,
    doneAfterDamage: 300,
    failedAttempts: 2000,
    resultsWithoutRoom: 150,
    moves: 1000,
    starts: 5000,
  };
  for (const [key, count] of Object.entries(least)) {
    expect(runs.reduce((total, run) => total + run[key], 0), key).toBeGreaterThan(count);
  }
});

const { isNews, end, refuse } = JobList.prototype;
const { ended } = Attempts.prototype;
const { update } = HostMap.prototype;

/** For each rule: the methods that break it, and the promise that is then broken. */
const WITHOUT_RULE = {
  "a failed attempt fails its job at once": [/need not have failed/, [Attempts, {
    fail(job, _, verdict) {
      this.jobs.end(job, verdict, 0);
    },
  }], [Replica, { overrules: () => false }]],
  "a host that was cut off fails a job for all": [/need not have failed/, [Replica, {
    overrules: () => false,
  }]],
  "each host keeps the result that it had first": [/with the same result/, [JobList, {
    isNews(job) {
      const isSecond = job.ending?.type === "done" &&
        this.get(job.submission.id)?.ending?.type === "done";
      return !isSecond && isNews.call(this, job);
    },
  }]],
  "a failed job keeps no rows": [/has lost its rows/, [JobList, {
    end(job, verdict, nowMs) {
      end.call(this, job, verdict.type === "failed" ? withoutResults(verdict) : verdict, nowMs);
    },
  }]],
  "chunks are trusted from memory": [/do not all end/, [Replica, { lostChunk() {} }]],
  "a full disk fails the job": [/none of its attempts|need not have failed/, [Attempts, {
    ended(id, role, outcome) {
      const failure = { type: "failed", message: DISK_IS_FULL, exitCode: 1, blame: "job" };
      const result = { bytes: 0, hashes: [] };
      ended.call(
        this,
        id,
        role,
        outcome.reason === DISK_IS_FULL ? { ...failure, result } : outcome,
      );
    },
  }]],
  "a host stays at an address that is gone": [/do not all end|need not/, [Attempts, {
    restart() {},
  }], [HostMap, {
    update({ addresses: _, ...change }) {
      update.call(this, change);
    },
  }]],
  "any member can have a job forgotten": [/was dropped/, [Replica, { isCredible: () => true }], [
    JobList,
    {
      refuse(ranges) {
        refuse.call(this, ranges);
        for (const id of this.jobs.keys()) if (this.forgotten.has(id)) this.jobs.delete(id);
      },
    },
  ]],
};

test.for(Object.keys(WITHOUT_RULE))("the simulation fails if %s", (name) => {
  const [broken, ...changes] = WITHOUT_RULE[name];
  onTestFinished(() => vi.restoreAllMocks());
  for (const [{ prototype }, methods] of changes) {
    for (const [method, body] of Object.entries(methods)) {
      vi.spyOn(prototype, method).mockImplementation(body);
    }
  }
  expect(() => Array.from({ length: 1000 }, (_, seed) => churn(seed))).toThrow(broken);
});

test("a host whose disk stalls for a minute stays live, and holds up no job", () => {
  const cluster = clusterOf(3, (machine) => ({ hasJournal: machine === 2 }));
  const [first, , stalled] = cluster.hosts;
  stalled.diskFreeAtMs = cluster.clock.nowMs + 60_000;
  cluster.onStep = ({ replica }) => expect(replica.hosts.live).toHaveLength(3);
  cluster.offer(first, { order: sign(submission("h0-1")), starts: 0 });
  cluster.runFor(8000);
  expect(first.replica.isSafe("h0-1")).toBe(true);
  cluster.runFor(55_000);
  expect(first.replica.hosts.get("h2")).toMatchObject({ hasJournal: true, holds: ["h0-1"] });
});

test("a job is safe only once a host with a journal has it, and comes back from there", () => {
  const cluster = clusterOf(5, (machine) => ({ hasJournal: machine === 4 }));
  const [first] = cluster.hosts;
  let wasJournaled;
  cluster.onStep = () => {
    if (first.replica.isSafe("h0-1")) wasJournaled ??= cluster.journals.get(4)?.jobs.length === 1;
  };
  cluster.offer(first, { order: sign(submission("h0-1", { chunks: 20 })), starts: 0 });
  expect(first.replica.isSafe("h0-1")).toBe(false);
  cluster.runFor(5000);
  expect(wasJournaled).toBe(true);
  for (const host of cluster.running) cluster.kill(host, true);
  cluster.start(0);
  cluster.start(4, { hasJournal: true });
  cluster.runFor(5000);
  expect(cluster.hosts[0].replica.jobs.unfinished.map(({ submission }) => submission.id)).toEqual([
    "h0-1",
  ]);
});

test("a job whose result dies with the only host that has it is still unfinished for the others", () => {
  const cluster = clusterOf(3);
  const [first, ...others] = cluster.hosts;
  cluster.offer(first, { order: sign(submission("h0-1")), starts: 0 });
  cluster.runFor(3000);
  cluster.act(first, () => {
    first.chunks.add("result");
    first.replica.jobs.merge(
      jobOf("h0-1", { type: "done", atMs: 1, result: { bytes: 1, hashes: ["result"] } }),
    );
  });
  // Nor may that host refuse the job when it is started again.
  expect(first.replica.endedForGood.has("h0-1")).toBe(false);
  cluster.kill(first);
  cluster.runFor(20_000);
  expect(others.map(({ replica }) => replica.jobs.unfinished.length)).toEqual([1, 1]);
});

test("nobody waits for a host whose disk is full, and it catches up once it has room", () => {
  const cluster = clusterOf(3, (machine) => ({ hasJournal: machine === 2 }));
  const [first, , full] = cluster.hosts;
  full.isDiskFull = true;
  cluster.offer(first, { order: sign(submission("h0-1")), starts: 0 });
  cluster.runFor(3000);
  expect([first.replica.isSafe("h0-1"), full.replica.jobs.all]).toEqual([true, []]);
  expect(first.replica.hosts.get("h2").diskProblem).toBe(DISK_IS_FULL);
  full.isDiskFull = false;
  cluster.runFor(12_000);
  expect(first.replica.hosts.get("h2")).toMatchObject({ diskProblem: undefined, holds: ["h0-1"] });
});

test("an order to stop reaches every host that it names, and no later one", () => {
  const cluster = clusterOf(8);
  const body = { type: "stop", hosts: cluster.hosts[3].replica.hosts.live.map(({ id }) => id) };
  cluster.tell(cluster.hosts[3], { type: "stop", order: { body } });
  cluster.runFor(3000);
  expect([cluster.running.length, cluster.hosts[3].refusals]).toEqual([8, [
    expect.stringMatching(/not signed/),
  ]]);
  cluster.tell(cluster.hosts[3], { type: "stop", order: sign(body) });
  cluster.runFor(3000);
  expect(cluster.running).toEqual([]);
  const later = cluster.start(0);
  cluster.tell(later, { type: "stop", order: sign(body) });
  cluster.runFor(3000);
  expect([later.isAlive, later.refusals]).toEqual([true, [
    expect.stringMatching(/before this host started/),
  ]]);
});

test("forty hosts outlive the founder, keep few neighbours, and say nothing when idle", () => {
  const cluster = clusterOf(40);
  cluster.runFor(30_000);
  const degrees = cluster.hosts.map(({ replica }) => replica.hosts.own.neighbours.length);
  expect(Math.max(...degrees)).toBeLessThanOrEqual(CLUSTER_MAX_NEIGHBOURS);
  const before = cluster.messages;
  cluster.runFor(20_000);
  expect(cluster.messages - before).toBe(0);
  cluster.kill(cluster.hosts[0], true);
  cluster.runFor(16_000);
  expect(new Set(liveCounts(cluster))).toEqual(new Set([39]));
});

test("a host that was cut off is never seen again with what it did before", () => {
  const cluster = clusterOf(4);
  const [away, ...others] = cluster.hosts;
  const setWork = (job) => cluster.act(away, () => away.replica.attempts.callers = new Set([job]));
  setWork("before");
  cluster.runFor(3000);
  cluster.sides = ["apart"];
  cluster.runFor(15_000);
  setWork("now");
  const seen = new Set();
  cluster.onStep = ({ replica }) => {
    for (const { work } of replica.hosts.live) for (const { job } of work) seen.add(job);
  };
  cluster.sides = [];
  cluster.runFor(30_000);
  expect([[...seen], others[0].replica.hosts.live.length]).toEqual([["now"], 4]);
});

test("a host that starts an hour before the cluster finds it", () => {
  const cluster = new SimulatedCluster(1);
  cluster.start(1);
  cluster.runFor(3_600_000);
  cluster.start(0);
  cluster.runFor(5000);
  expect(liveCounts(cluster)).toEqual([2, 2]);
});

/** A lone host whose attempt at the pool "a-1" has started, and the causes for which it is stopped. */
function hostAtWork() {
  const cluster = clusterOf(1);
  const [host] = cluster.running;
  const causes = [];
  cluster.onAttempt = (_, effect) => effect.type === "stop" && causes.push(effect.cause);
  cluster.act(host, () => host.replica.jobs.merge(jobOf("a-1")));
  cluster.runFor(1000);
  return { replica: host.replica, act: (step) => cluster.act(host, step), causes };
}

test("a host says that a job has ended only once it writes no more for it", () => {
  const { replica, act, causes } = hostAtWork();
  const lines = [];
  const writing = new Set();
  const disk = { isWriting: (hash) => writing.has(hash) };
  const news = new HostNews(replica, disk, (line) => lines.push(line), true);
  news.update();
  const done = { type: "done", result: { bytes: 1, hashes: ["result"] } };
  act(() => replica.jobs.end(jobOf("a-1"), done, 0));
  news.update();
  expect([causes, lines]).toEqual([["ended"], [expect.stringMatching(/has come$/)]]);
  act(() => replica.attempts.ended("a-1", "pool", { type: "interrupted" }));
  writing.add("result");
  news.update();
  expect(lines).toHaveLength(1);
  writing.clear();
  news.update();
  news.update();
  expect(lines.slice(1)).toEqual([expect.stringMatching(/has ended: done$/)]);
});

test("an attempt that is stopped by a change of address is not told that the job has its result", () => {
  const { replica, act, causes } = hostAtWork();
  act(() => replica.attempts.restart());
  expect(causes).toEqual(["needless"]);
});

test("ended jobs are kept up to a count and a size, and a forgotten one cannot be submitted again", () => {
  const jobs = new JobList();
  const finish = (id, bytes) =>
    jobs.end(jobOf(id), { type: "done", result: { bytes, hashes: [] } }, 0);
  for (let count = 1; count <= 300; count++) finish(`a-${count}`, 1);
  expect([jobs.all.length, jobs.forgotten.ranges]).toEqual([CLUSTER_ENDED_JOBS, [["a", 1, 200]]]);
  finish("b-1", CLUSTER_ENDED_BYTES + 1);
  jobs.merge(jobOf("a-7"));
  expect(jobs.all.map(({ submission }) => submission.id)).toEqual(["b-1"]);
  expect(new JobList(jobs.endedForGood(new Set())).isNews(jobOf("b-1"))).toBe(false);
});

test("a set of ids holds exactly what was added, in as few ranges as can be", () => {
  const ranges = fc.array(fc.tuple(fc.integer({ min: 1, max: 40 }), fc.nat(5)));
  fc.assert(
    fc.property(ranges, (added) => {
      const set = new IdSet(added.map(([first, more]) => ["a", first, first + more]));
      const has = (count) => added.some(([first, more]) => first <= count && count <= first + more);
      const counts = Array.from({ length: 50 }, (_, at) => at + 1);
      expect(counts.filter((count) => set.has(`a-${count}`))).toEqual(counts.filter(has));
      expect(set.ranges.length).toBe(
        counts.filter((count) => has(count) && !has(count - 1)).length,
      );
      expect(set.add(rangeOf("b-1"))).toBe(true);
    }),
    { seed: 1 },
  );
});
