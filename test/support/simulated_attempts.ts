// Stands in for the pools and programs of a simulated cluster. It keeps only how they begin and end.
import { DISK_IS_FULL } from "./simulated_cluster.ts";

const RUN_MS = 6000;
const CHECK_MS = 500;
const TASK_MS = 700;

export class SimulatedAttempts {
  /** For each job: the machines on which it fails, and whether each run gives another result. */
  natures = new Map();
  counts = { failed: 0, refused: 0 };
  /** For each job, the results that its attempts have finished with. */
  results = new Map();
  running = new Set();
  serial = 0;

  constructor(cluster) {
    this.cluster = cluster;
    cluster.onAttempt = (host, effect) => {
      if (effect.type === "start") return this.start(host, effect);
      const attempt = [...this.running].find(({ host: its, id, role }) =>
        its === host && id === effect.id && role === (effect.role ?? "pool")
      );
      if (attempt === undefined) return;
      if (effect.type === "setWorkers") this.setWorkers(attempt, effect.workers);
      if (effect.type !== "stop") return;
      const hasRows = effect.cause === "cancelled" && attempt.role === "pool";
      this.end(attempt, { type: "interrupted", ...hasRows && this.rowsOf(attempt.id) });
    };
  }

  /** A worker that is no longer wanted first finishes its task. */
  setWorkers(attempt, workers) {
    const { host, id, role } = attempt;
    attempt.workers = workers;
    attempt.busy = Math.max(attempt.busy, workers);
    this.checkRoom(host);
    this.cluster.later(host, TASK_MS, () => {
      if (!this.running.has(attempt)) return;
      attempt.busy = attempt.workers;
      host.replica.attempts.report(id, role, { alive: attempt.busy });
    });
  }

  /** Each simulated host lends one worker. */
  checkRoom(host) {
    const own = [...this.running].filter((attempt) => attempt.host === host);
    if (own.reduce((sum, { busy }) => sum + busy, 0) > 1) throw new Error("a host is overfull");
  }

  start(host, { job: { submission }, role, workers = 1, addresses }) {
    const { cluster } = this;
    const { id, contents } = submission;
    const attempt = { host, id, role, workers, address: host.address, ranMs: 0 };
    attempt.busy = role === "supervisor" ? 0 : workers;
    this.running.add(attempt);
    this.checkRoom(host);
    cluster.onDisk(host, () => {
      if (!this.running.has(attempt)) return;
      if (role !== "supervisor" && !contents.hashes.every((hash) => cluster.read(host, hash))) {
        return this.end(attempt, { type: "refused", reason: "The job is damaged here" });
      }
      if (!host.replica.hosts.own.addresses.includes(host.address)) {
        return this.end(attempt, { type: "refused", reason: "Cannot listen on this address" });
      }
      if (role === "agent") return this.serve(attempt, addresses);
      host.replica.attempts.report(id, role, { addresses: [attempt.address] });
      this.repeat(attempt, () => role === "pool" ? this.work(attempt) : this.supervise(attempt));
    });
  }

  repeat(attempt, step) {
    this.cluster.later(attempt.host, CHECK_MS, () => {
      if (!this.running.has(attempt)) return;
      step();
      this.repeat(attempt, step);
    });
  }

  /** The attempts at the same job that this one can talk to, itself included. */
  around({ host, id }, role) {
    return [...this.running].filter((other) =>
      other.id === id && other.role === role && other.address === other.host.address &&
      this.cluster.passes(host, other.host)
    );
  }

  failsOn({ id, host }) {
    return this.natures.get(id).failsOn.has(host.machine);
  }

  /** A pool finishes if any of its members with a worker can run the tasks. All members hear the end. */
  work(attempt) {
    attempt.ranMs += CHECK_MS * attempt.workers;
    if (attempt.ranMs < RUN_MS || attempt.workers === 0) return;
    const members = [...new Set([attempt, ...this.around(attempt, "pool")])];
    const outcome = members.some((member) => member.workers > 0 && !this.failsOn(member))
      ? this.success(attempt.id)
      : this.failure("host", this.rowsOf(attempt.id));
    for (const member of members) this.end(member, outcome);
  }

  serve(agent, [address]) {
    const supervisor = this.around(agent, "supervisor").find((one) => one.address === address);
    if (supervisor === undefined) {
      return this.end(agent, { type: "refused", reason: "Cannot reach the supervisor" });
    }
    supervisor.agent = agent;
    supervisor.host.replica.attempts.report(agent.id, "supervisor", { isFilled: true });
    this.repeat(agent, () => {
      if (this.around(agent, "supervisor").includes(supervisor)) return;
      this.end(agent, { type: "interrupted" });
    });
  }

  supervise(supervisor) {
    const { agent, id } = supervisor;
    if (agent === undefined) return;
    if (!this.around(supervisor, "agent").includes(agent)) {
      return this.end(supervisor, { type: "interrupted" });
    }
    supervisor.ranMs += CHECK_MS;
    if (supervisor.ranMs < RUN_MS) return;
    if (!this.failsOn(agent)) return this.end(supervisor, this.success(id));
    // A program that fails everywhere has thrown. Otherwise its host has lacked a grant.
    const hasThrown = this.natures.get(id).failsOn.size === this.cluster.hosts.length;
    this.end(supervisor, this.failure(hasThrown ? "job" : "other", this.rowsOf(id)));
    this.end(agent, hasThrown ? { type: "interrupted" } : this.failure("host", {}));
  }

  success(id) {
    const name = `${id} result ${this.natures.get(id).differs ? this.serial++ : ""}`;
    this.results.set(id, new Set(this.results.get(id)).add(name));
    const result = { bytes: 2, hashes: [`${name} a`, `${name} b`] };
    return { type: "done", result, tasks: 100 };
  }

  failure(blame, rows) {
    this.counts.failed++;
    return { type: "failed", message: "A task has failed", exitCode: 1, blame, ...rows };
  }

  rowsOf(id) {
    const tasks = Math.floor(100 * this.cluster.random());
    return { tasks, result: { bytes: 1, hashes: [`${id} rows ${tasks}`] } };
  }

  end(attempt, outcome) {
    const { host, id, role } = attempt;
    if (!this.running.delete(attempt)) return;
    this.cluster.onDisk(host, () => {
      const isKept = outcome.result === undefined || !host.isDiskFull;
      if (isKept) { for (const hash of outcome.result?.hashes ?? []) host.chunks.add(hash); }
      else this.counts.refused++;
      const refusal = { type: "refused", reason: DISK_IS_FULL };
      host.replica.attempts.ended(id, role, isKept ? outcome : refusal);
    });
  }
}
