import fc from "fast-check";
import { expect, test } from "vitest";
import { IdSet, rangeOf } from "../../src/cluster/state/id_set.ts";
import { JobList } from "../../src/cluster/state/job_list.ts";
import {
  CLUSTER_ENDED_BYTES,
  CLUSTER_ENDED_JOBS,
  CLUSTER_MAX_NEIGHBOURS,
} from "../../src/wire/limits.ts";
import { churn, sign, SimulatedCluster, submission } from "../support/cluster_runs.ts";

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

test("in 1,000 seeds of churn and partitions, no held job is lost and no cancelled one comes back", () => {
  const runs = Array.from({ length: 1000 }, (_, seed) => churn(seed));
  const sum = (key) => runs.reduce((total, run) => total + run[key], 0);
  // The runs would prove nothing if no job were left, none cancelled, or no host restarted.
  expect(sum("kept")).toBeGreaterThan(3000);
  expect(sum("cancelled")).toBeGreaterThan(500);
  expect(sum("starts")).toBeGreaterThan(6000);
});

test("a job is safe only once a host with a journal has it, and comes back from there", () => {
  const cluster = clusterOf(5, (machine) => ({ hasJournal: machine === 4 }));
  const [first] = cluster.hosts;
  let wasJournaled;
  cluster.onStep = () => {
    if (first.replica.isSafe("h0-1")) wasJournaled ??= cluster.journals.get(4)?.jobs.length === 1;
  };
  cluster.offer(first, { order: sign(submission("h0-1", 0, 20)), starts: 0 });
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
  expect([first.replica.isSafe("h0-1"), full.replica.jobs.all, full.refusals[0]]).toEqual([
    true,
    [],
    "The disk is full",
  ]);
  full.isDiskFull = false;
  cluster.runFor(12_000);
  expect(first.replica.hosts.get("h2")).toMatchObject({ isFull: false, holds: ["h0-1"] });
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

test("forty hosts outlive the founder, keep few neighbours, and send only heartbeats when idle", () => {
  const cluster = clusterOf(40);
  cluster.runFor(30_000);
  const degrees = cluster.hosts.map(({ replica }) => replica.hosts.own.neighbours.length);
  expect(Math.max(...degrees)).toBeLessThanOrEqual(CLUSTER_MAX_NEIGHBOURS);
  const before = cluster.messages;
  cluster.runFor(20_000);
  expect(cluster.messages - before).toBe(10 * degrees.reduce((sum, degree) => sum + degree));
  cluster.kill(cluster.hosts[0], true);
  cluster.runFor(13_000);
  expect(new Set(liveCounts(cluster))).toEqual(new Set([39]));
});

test("a host that was cut off is never seen again with what it did before", () => {
  const cluster = clusterOf(4);
  const [away, ...others] = cluster.hosts;
  const setWork = (job) => cluster.act(away, () => away.replica.hosts.update({ work: [{ job }] }));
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

test("ended jobs are kept up to a count and a size, and a forgotten one cannot be submitted again", () => {
  const jobs = new JobList();
  const finish = (id, bytes) =>
    jobs.merge(jobOf(id, { type: "done", atMs: jobs.endTime(0), result: { bytes, hashes: [] } }));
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
