// Runs a cluster's production state machines on simulated hosts, under churn and partitions.
import { rangeOf } from "../../src/cluster/state/id_set.ts";
import { contentsOf, recordOf, verified } from "../../src/cluster/state/job_list.ts";
import { Replica, REPLICA_TICK_MS } from "../../src/cluster/state/replica.ts";
import { Clock, seededRandom } from "../../src/sim/clock.ts";

/** Here a signature is a mark that only `sign` gives, and a chunk is its own hash. */
const SIGNATURE = Symbol("signed");
export const sign = (order) => ({ body: order, signature: SIGNATURE });
const verify = ({ body, signature }) => signature === SIGNATURE ? body : undefined;

export function submission(id, submittedAtMs = 0, chunks = 2) {
  const hashes = Array.from({ length: chunks }, (_, at) => `${id} chunk ${at}`);
  return { type: "submit", id, submittedAtMs, contents: { bytes: chunks, hashes } };
}

export class SimulatedCluster {
  clock = new Clock();
  /** The present process of each machine, if it is up. Machine 0 is in the invite. */
  hosts = [];
  /** Which side of a partition each machine is on. */
  sides = [];
  journals = new Map();
  messages = 0;
  starts = 0;
  /** Called after each step of a host. */
  onStep = () => {};

  constructor(seed) {
    this.random = seededRandom(seed, 0);
  }

  get running() {
    return this.hosts.filter((host) => host?.isAlive);
  }

  start(machine, { hasJournal = false, isBehindNat = false, seeds = ["0"] } = {}) {
    const journal = hasJournal ? this.journals.get(machine) : undefined;
    const chunks = journal?.chunks ?? new Set();
    const host = { machine, isAlive: true, isBehindNat, chunks, ends: new Set(), refusals: [] };
    const profile = { id: `h${this.starts++}`, name: `${machine}`, workers: 1, hasJournal };
    const replica = host.replica = new Replica(profile, [`${machine}`], {
      store: {
        has: (hash) => chunks.has(hash),
        get: (hash) => chunks.has(hash) ? hash : undefined,
        put(hash) {
          if (host.isDiskFull) throw new Error("The disk is full");
          chunks.add(hash);
          return hash;
        },
        keepOnly: (kept) => chunks.forEach((hash) => kept.has(hash) || chunks.delete(hash)),
      },
      verify,
      random: this.random,
      dial: ([address], done) => this.dial(host, Number(address), done),
      save: () => {
        const { all, forgotten } = replica.jobs;
        const saved = { chunks, jobs: all.map(recordOf), forgotten: forgotten.ranges };
        if (hasJournal) this.journals.set(machine, saved);
      },
      refused: (_, reason) => host.refusals.push(reason),
      stopped: () => this.clock.after(100, () => this.kill(host)),
    });
    replica.dialler.seeds = seeds;
    replica.jobs.forget(journal?.forgotten ?? []);
    for (const record of journal?.jobs ?? []) replica.jobs.restore(verified(record, verify));
    const tick = () =>
      this.act(host, () => {
        replica.tick();
        this.clock.after(REPLICA_TICK_MS, tick);
      });
    this.clock.after(this.random() * REPLICA_TICK_MS, tick);
    this.hosts[machine] = host;
    this.act(host, () => {});
    return host;
  }

  /** With `isSilent` the machine loses power, and its peers see no connection close. */
  kill(host, isSilent = false) {
    host.isAlive = false;
    if (!isSilent) host.ends.forEach((end) => end.close());
  }

  act(host, step) {
    if (!host.isAlive) return;
    step();
    host.replica.flush();
    this.onStep(host);
  }

  /** A command that connects, says one thing, and answers requests for chunks. */
  tell(host, message) {
    const command = {
      close() {},
      send: ({ type, hash }) =>
        type === "want" &&
        this.clock.after(this.latency(), () =>
          this.act(host, () =>
            host.replica.receive(command, { type: "chunk", hash, bytes: hash }))),
    };
    this.act(host, () => {
      host.replica.opened(command, false);
      host.replica.receive(command, message);
    });
  }

  offer(host, record) {
    this.tell(host, { type: "update", hosts: [], jobs: [record], forgotten: [] });
  }

  runFor(ms) {
    let isOver = false;
    this.clock.after(ms, () => isOver = true);
    while (!isOver) this.clock.step();
  }

  latency() {
    return 1 + 300 * this.random() ** 4;
  }

  passes(a, b) {
    return this.sides[a.machine] === this.sides[b.machine];
  }

  dial(from, machine, done) {
    this.clock.after(this.latency(), () => {
      const to = this.hosts[machine];
      if (!to?.isAlive || !from.isAlive) return done();
      if (to.isBehindNat || !this.passes(from, to)) return this.clock.after(20_000, done);
      const ends = [from, to].map((host, at, both) => {
        const other = both[1 - at];
        const queue = [];
        // Like TCP, a connection keeps order, and holds what a partition does not let through.
        const deliver = () => {
          if (!other.isAlive) return;
          if (!this.passes(host, other)) return this.clock.after(2000, deliver);
          const step = queue[0];
          this.act(other, step);
          queue.shift();
          if (queue.length > 0) this.clock.after(this.latency() / 4, deliver);
        };
        const post = (step) => queue.push(step) === 1 && this.clock.after(this.latency(), deliver);
        const end = {
          send: (message) => {
            this.messages++;
            post(() => other.replica.receive(ends[1 - at], message));
          },
          close: () => {
            host.ends.delete(end);
            post(() => other.replica.closed(ends[1 - at]));
          },
        };
        host.ends.add(end);
        return end;
      });
      this.act(to, () => to.replica.opened(ends[1], false));
      this.act(from, () => from.replica.opened(ends[0], true));
      done();
    });
  }
}

/** One seed of churn. Throws if a promise is broken, and returns what happened. */
export function churn(seed) {
  const cluster = new SimulatedCluster(seed);
  const { random, clock } = cluster;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const machines = Array.from({ length: 3 + Math.floor(random() * 4) }, (_, at) => ({
    hasJournal: random() < 0.2,
    isBehindNat: at > 0 && random() < 0.2,
  }));
  const check = (isKept, promise) => {
    if (!isKept) throw new Error(`Seed ${seed}, at ${Math.round(clock.nowMs)} ms: ${promise}`);
  };
  const orders = new Map();
  // What each process has ever listed, and known to be cancelled. A journal passes both on.
  const histories = new Map();
  const historyOf = (host) => {
    const key = machines[host.machine].hasJournal ? host.machine : host;
    if (!histories.has(key)) histories.set(key, { held: new Set(), cancelled: new Set() });
    return histories.get(key);
  };
  cluster.onStep = (host) => {
    const { jobs } = host.replica;
    if (host.checkedAt === jobs.changes) return;
    host.checkedAt = jobs.changes;
    const { held, cancelled } = historyOf(host);
    for (const id of held) check(jobs.get(id) || jobs.forgotten.has(id), `${id} was dropped`);
    for (const job of jobs.all) {
      const { id } = job.submission;
      check(orders.has(id), `${id} was never signed`);
      held.add(id);
      const hashes = contentsOf(job).flatMap(({ hashes }) => hashes);
      check(hashes.every((hash) => host.chunks.has(hash)), `${id} is listed without its contents`);
      if (job.ending?.type === "cancelled") cancelled.add(id);
      else check(!cancelled.has(id), `${id} came back`);
    }
  };
  const [signedCancels, forgotten] = [new Set(), new Set()];
  const someJob = (host) => pick(host.replica.jobs.unfinished);
  const cancel = (host, job, order) =>
    cluster.offer(host, { ...recordOf(job), ending: { type: "cancelled", atMs: 0, order } });
  const submit = (host) => {
    const id = `${host.replica.hosts.own.id}-${orders.size + 1}`;
    orders.set(id, sign(submission(id, clock.nowMs, 1 + Math.floor(6 * random()))));
    cluster.offer(host, { order: orders.get(id), starts: 0 });
  };
  const events = [
    submit,
    submit,
    submit,
    (host, job = someJob(host)) => {
      if (job === undefined) return;
      signedCancels.add(job.submission.id);
      cancel(host, job, sign({ type: "cancel", id: job.submission.id }));
    },
    (host, job = someJob(host)) =>
      job && cluster.act(host, () => {
        const hashes = [1, 2, 3].map((at) => `${job.submission.id} result ${at}`);
        for (const hash of hashes) host.chunks.add(hash);
        const ending = { type: "done", atMs: clock.nowMs, result: { bytes: 3, hashes } };
        host.replica.jobs.merge({ ...job, ending });
      }),
    // As if so many jobs had ended since that this one is no longer kept.
    (host, job = pick(host.replica.jobs.all.filter(({ ending }) => ending))) =>
      job && cluster.act(host, () => {
        forgotten.add(job.submission.id);
        host.replica.jobs.forget([rangeOf(job.submission.id)]);
      }),
    // Someone without the key replays an order, forges one, or reuses another job's cancellation.
    (host) => orders.size && cluster.offer(host, { order: pick([...orders.values()]), starts: 0 }),
    (host) => cluster.offer(host, { order: { body: submission("forged-1") }, starts: 0 }),
    (host, job = someJob(host)) => job && cancel(host, job, sign({ type: "cancel", id: "old-1" })),
    (host) => cluster.kill(host, random() < 0.5),
    () => cluster.sides = machines.map(() => Math.floor(random() * 2)),
    () => cluster.sides = [],
  ];
  machines.forEach((options, machine) => cluster.start(machine, options));
  for (let step = 0; step < 40; step++) {
    cluster.runFor(4000 * random() ** 3);
    const machine = Math.floor(random() * machines.length);
    if (cluster.hosts[machine].isAlive) pick(events)(cluster.hosts[machine]);
    else cluster.start(machine, machines[machine]);
  }
  cluster.sides = [];
  machines.forEach((options, at) => cluster.hosts[at].isAlive || cluster.start(at, options));
  const stateOf = ({ replica: { jobs, hosts } }) =>
    JSON.stringify([
      jobs.all.map(({ submission, ending }) => [submission.id, ending?.type]),
      hosts.live.map(({ id }) => id),
    ]);
  const agree = () => new Set(cluster.running.map(stateOf)).size === 1;
  for (let seconds = 0; seconds < 3 || !agree(); seconds++) {
    check(seconds < 120, "the hosts do not come to agree");
    cluster.runFor(1000);
  }
  const { jobs } = cluster.hosts[0].replica;
  for (const { held, cancelled } of cluster.running.map(historyOf)) {
    for (const id of held) check(jobs.get(id) || forgotten.has(id), `${id} was lost`);
    for (const id of cancelled) {
      check((jobs.get(id) ?? { ending: true }).ending, `${id} runs though it was cancelled`);
    }
  }
  const cancelled = jobs.all.filter(({ ending }) => ending?.type === "cancelled");
  for (const { submission: { id } } of cancelled) {
    check(signedCancels.has(id), `${id} was cancelled without the key`);
  }
  return { kept: jobs.all.length, cancelled: cancelled.length, starts: cluster.starts };
}
