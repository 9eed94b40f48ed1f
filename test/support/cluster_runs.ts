// One seeded life of a simulated cluster, with every fault, and the promises that it must keep.
import { chunksNeededFor, recordOf, versionOf } from "../../src/cluster/state/job_list.ts";
import { SimulatedAttempts } from "./simulated_attempts.ts";
import { sign, SimulatedCluster, submission } from "./simulated_cluster.ts";

/** Throws if a promise is broken, and returns what has happened. */
export function churn(seed) {
  const cluster = new SimulatedCluster(seed);
  const attempts = new SimulatedAttempts(cluster);
  const { random, clock } = cluster;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const machines = Array.from({ length: 3 + Math.floor(random() * 3) }, (_, at) => ({
    hasJournal: random() < 0.2,
    isBehindNat: at > 0 && random() < 0.2,
  }));
  const check = (isKept, promise) => {
    if (!isKept) throw new Error(`Seed ${seed}, at ${Math.round(clock.nowMs)} ms: ${promise}`);
  };
  const orders = new Map();
  const signedCancels = new Set();
  const forgotten = new Set();
  /** The jobs of which some host has lost a chunk. */
  const damaged = new Set();
  let moves = 0;

  // What each process has ever listed, and known to be cancelled.
  cluster.onStep = (host) => {
    const { jobs } = host.replica;
    if (host.checkedAt === jobs.changes) return;
    host.checkedAt = jobs.changes;
    const { held, unfinished, cancelled } = host.history ??= {
      held: new Set(),
      unfinished: new Set(),
      cancelled: new Set(),
    };
    for (const id of held) check(jobs.get(id) || forgotten.has(id), `${id} was dropped`);
    for (const job of jobs.all) {
      const { id } = job.submission;
      check(orders.has(id), `${id} was never signed`);
      held.add(id);
      const isWhole = chunksNeededFor(job).every((hash) => host.chunks.has(hash));
      // A journal that could not be saved may still list a job whose chunks went when it was forgotten.
      check(
        isWhole || damaged.has(id) || forgotten.has(id),
        `${id} is listed without its contents`,
      );
      if (job.ending === undefined) unfinished.add(id);
      if (job.ending?.type === "failed") attempts.natures.get(id).hasFailed = true;
      if (job.ending?.type === "cancelled") cancelled.add(id);
      else check(!cancelled.has(id), `${id} came back`);
    }
  };

  const someJob = (host) => pick(host.replica.jobs.unfinished);
  const cancel = (host, job, order) =>
    cluster.offer(host, { ...recordOf(job), ending: { type: "cancelled", atMs: 0, order } });
  const submit = (host) => {
    const id = host.replica.newJobId();
    const all = [...machines.keys()];
    const failsOn = new Set(pick([[], [], [host.machine], [pick(all), pick(all)], all]));
    attempts.natures.set(id, { failsOn, differs: random() < 0.5 });
    const what = {
      submittedAtMs: clock.nowMs,
      chunks: 1 + Math.floor(4 * random()),
      kind: pick(["pool", "pool", "program"]),
    };
    orders.set(id, sign(submission(id, what)));
    cluster.offer(host, { order: orders.get(id), starts: 0 });
  };
  const split = () => cluster.sides = machines.map(() => Math.floor(random() * 2));
  const events = [
    submit,
    submit,
    submit,
    (host, job = someJob(host)) => {
      if (job === undefined) return;
      signedCancels.add(job.submission.id);
      cancel(host, job, sign({ type: "cancel", id: job.submission.id }));
    },
    // As if so many jobs had ended since that this one is no longer kept.
    (host, job = pick(host.replica.jobs.all.filter(({ ending }) => ending))) => {
      if (job === undefined || random() < 0.5) return;
      forgotten.add(job.submission.id);
      cluster.act(host, () => host.replica.jobs.forget(job.submission.id));
    },
    // Someone without the key replays an order, forges one, reuses another job's cancellation, or
    // says that a host's jobs have all been forgotten.
    (host, job = someJob(host)) =>
      pick([
        () => orders.size && cluster.offer(host, { order: pick([...orders.values()]), starts: 0 }),
        () => cluster.offer(host, { order: { body: submission("forged-1") }, starts: 0 }),
        () => job && cancel(host, job, sign({ type: "cancel", id: "old-1" })),
        () => {
          const forgotten = [[host.replica.hosts.own.id, 1, 1000]];
          cluster.tell(host, { type: "update", hosts: [], jobs: [], forgotten });
        },
      ])(),
    (host) => cluster.kill(host, random() < 0.5),
    split,
    split,
    () => cluster.sides = [],
    (host, hash = pick([...host.chunks])) => {
      if (host.chunks.delete(hash)) damaged.add(hash.split(" ")[0]);
    },
    (host) => {
      host.hasHadTrouble = true;
      if (random() < 0.3) host.diskFreeAtMs = clock.nowMs + 60_000 * random();
      else host.isDiskFull = true;
      clock.after(30_000 * random(), () => host.isDiskFull = false);
    },
    // The address in the invite stays, since nobody could otherwise be sure to find the cluster.
    (host) => host.machine > 0 && cluster.move(host, `${host.machine}.${++moves}`),
  ];
  machines.forEach((options, machine) => cluster.start(machine, options));
  for (let step = 0; step < 30; step++) {
    cluster.runFor(12_000 * random() ** 3);
    const machine = Math.floor(random() * machines.length);
    if (cluster.hosts[machine].isAlive) pick(events)(cluster.hosts[machine]);
    else cluster.start(machine, machines[machine]);
  }

  cluster.sides = [];
  machines.forEach((options, at) => cluster.hosts[at].isAlive || cluster.start(at, options));
  const kept = ({ replica }) =>
    replica.jobs.all.filter(({ submission }) => !forgotten.has(submission.id));
  const stateOf = (host) =>
    JSON.stringify([
      kept(host).map((job) => [job.submission.id, versionOf(job)]),
      host.replica.hosts.live.map(({ id }) => id),
    ]);
  /** Each host has the same endings, and can give them to whoever attaches. */
  const isSettled = () =>
    new Set(cluster.running.map(stateOf)).size === 1 &&
    cluster.running.every((host) =>
      kept(host).every((job) => job.ending && host.replica.isSafe(job.submission.id)) &&
      kept(host).flatMap(chunksNeededFor).every((hash) => cluster.read(host, hash))
    );
  for (let seconds = 0; seconds < 3 || !isSettled(); seconds++) {
    check(seconds < 400, "the jobs do not all end, with the same result on every host");
    cluster.runFor(1000);
  }

  const { jobs } = cluster.hosts[0].replica;
  for (const host of cluster.running) {
    const { held, unfinished } = host.history;
    for (const id of held) check(jobs.get(id) || forgotten.has(id), `${id} was lost`);
    for (
      const id of host.hasHadTrouble ? [] : unfinished.difference(damaged).difference(forgotten)
    ) {
      const couldFinish = !attempts.natures.get(id).failsOn.has(host.machine);
      check(!couldFinish || jobs.get(id).ending.type !== "failed", `${id} need not have failed`);
    }
  }
  const endings = Map.groupBy(kept(cluster.hosts[0]), ({ ending }) => ending.type);
  for (const { submission: { id } } of endings.get("cancelled") ?? []) {
    check(signedCancels.has(id), `${id} was cancelled without the key`);
  }
  for (const { submission: { id, kind }, ending } of endings.get("failed") ?? []) {
    const { failsOn } = attempts.natures.get(id);
    check(failsOn.size > 0 || damaged.has(id), `${id} has failed, though none of its attempts has`);
    check(ending.result || damaged.has(id) || kind !== "pool", `${id} has lost its rows`);
  }
  const done = (endings.get("done") ?? []).map(({ submission }) => submission.id);
  return {
    done: done.length,
    failed: endings.get("failed")?.length ?? 0,
    cancelled: endings.get("cancelled")?.length ?? 0,
    doneAfterFailing: done.filter((id) => attempts.natures.get(id).hasFailed).length,
    doneInSeveralWays: done.filter((id) => attempts.results.get(id).size > 1).length,
    doneAfterDamage: done.filter((id) => damaged.has(id)).length,
    failedAttempts: attempts.counts.failed,
    resultsWithoutRoom: attempts.counts.refused,
    moves,
    starts: cluster.starts,
  };
}
