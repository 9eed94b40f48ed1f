import { messageOf } from "../../wire/errors.ts";
import { CLUSTER_CALLER_MS } from "../../wire/limits.ts";
import type { Work } from "../state/host_map.ts";
import type { Job } from "../state/job_list.ts";
import type { ProgramSubmission } from "../state/orders.ts";
import {
  countSlots,
  entryTo,
  nextProgram,
  poolShares,
  slotsFor,
  supervisionOf,
  workOf,
} from "../state/shares.ts";
import type { HostContext, Run } from "./context.ts";
import { PoolRun } from "./pool_run.ts";
import { AgentRun, runName, SupervisorRun } from "./program_run.ts";

/** A host that could not work on a job tries again after this long, doubled each time. */
const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 5 * 60_000;
/** A program is moved only once the live hosts have stayed the same for this long. */
const STEADY_MS = 2000;
/** The next job's node is started this long after a job has begun, so as not to slow that down. */
const SPARE_DELAY_MS = 2000;

/** What this host does for one job. */
interface Part {
  pool?: PoolRun;
  supervisor?: SupervisorRun;
  agent?: AgentRun;
  hasHadRanks?: boolean;
  /** When this host heard of the job. */
  sinceMs: number;
  failures: number;
  refusal?: { reason: string; untilMs: number };
  callerSeenAtMs: number;
}

/** Starts and ends this host's runs, so that they match its share of the cluster's jobs. */
export class JobRuns {
  private readonly parts = new Map<string, Part>();
  private readonly running = new Set<Run>();
  private spare: PoolRun | undefined;
  private spareDueMs = 0;
  private steady = { hosts: "", sinceMs: 0 };
  private isLeaving = false;

  constructor(private readonly host: HostContext) {}

  /** The jobs for which something still runs here. */
  get ids(): string[] {
    return [...this.parts.keys()];
  }

  get work(): Work[] {
    const { jobs, hosts: { live } } = this.host.replica;
    const ids = new Set([...this.parts.keys(), ...live.flatMap(({ holds }) => holds)]);
    return [...ids].flatMap((job): Work[] => {
      if (jobs.isGone(job)) return [{ job, refusal: "It has seen the job end before" }];
      if (jobs.get(job)?.ending !== undefined) return [{ job, hasEnded: true }];
      const { pool, supervisor, refusal, hasHadRanks } = this.parts.get(job) ?? {};
      if (!pool && !supervisor && !refusal && !hasHadRanks) return [];
      return [{
        job,
        pool: pool?.work,
        supervision: supervisor?.work,
        refusal: refusal?.reason,
        hasHadRanks,
      }];
    });
  }

  poolOf(id: string): PoolRun | undefined {
    return this.parts.get(id)?.pool;
  }

  adjust(): void {
    if (this.isLeaving) return;
    const { jobs, hosts: { live, own } } = this.host.replica;
    const [{ unfinished }, nowMs] = [jobs, performance.now()];
    const hosts = live.map(({ id }) => id).join();
    if (hosts !== this.steady.hosts) this.steady = { hosts, sinceMs: nowMs };
    for (const [id, { pool, supervisor, agent }] of this.parts) {
      if (unfinished.some(({ submission }) => submission.id === id)) continue;
      for (const run of [pool, supervisor, agent]) run?.leave(true);
      if (!pool && !supervisor && !agent) this.parts.delete(id);
    }
    const shares = poolShares(live, unfinished, own.id);
    const next = nextProgram(live, unfinished);
    for (const job of unfinished) {
      const { submission, submission: { id } } = job;
      const part = this.parts.get(id) ?? { sinceMs: nowMs, failures: 0, callerSeenAtMs: nowMs };
      this.parts.set(id, part);
      if (nowMs > (part.refusal?.untilMs ?? Infinity)) part.refusal = undefined;
      try {
        if (submission.kind === "pool") this.adjustPool(job, part, shares.get(id));
        else {this.adjustProgram(
            job,
            submission,
            part,
            next?.job === job && next.host === own.id && this.mayStart(part),
          );}
      } catch (error) {
        this.refuse(job, part, error, false);
      }
    }
    if (this.spare === undefined && nowMs >= this.spareDueMs) this.startSpare();
  }

  /** Resolves once every run has handed its work back. */
  async leave(): Promise<void> {
    this.isLeaving = true;
    this.host.replica.hosts.update({ workers: 0 });
    this.host.changed();
    for (const run of this.running) run.leave(run === this.spare);
    await Promise.allSettled([...this.running].map(({ ended }) => ended));
  }

  /**
   * A host that others may be unable to dial first gives the job time to reach one that they can.
   */
  private mayStart({ sinceMs }: Part): boolean {
    const { own, live } = this.host.replica.hosts;
    return own.isReachable || live.length === 1 || performance.now() - sinceMs >= STEADY_MS;
  }

  private startSpare(): void {
    this.spareDueMs = performance.now() + LAST_RETRY_MS;
    try {
      const spare = this.spare = this.track(new PoolRun(this.host));
      spare.ended.catch(() => {}).then(() => this.spare === spare && (this.spare = undefined));
    } catch {
      // The same error comes again when a job needs a run, and is then reported.
    }
  }

  private adjustPool(job: Job, part: Part, workers: number | undefined): void {
    const { submission, submission: { id } } = job;
    const { jobs, hosts: { live, own } } = this.host.replica;
    if (submission.kind !== "pool") return;
    const nowMs = performance.now();
    if (!submission.caller || live.some((host) => workOf(host, id)?.hasCaller)) {
      part.callerSeenAtMs = nowMs;
    } else if (nowMs - part.callerSeenAtMs > CLUSTER_CALLER_MS) {
      const [message, atMs] = ["The pool's caller has gone", jobs.endTime(Date.now())];
      return jobs.merge({ ...job, ending: { type: "failed", atMs, message, exitCode: 1 } });
    }
    part.pool?.setWorkers(workers ?? 0);
    part.pool?.introduce();
    if (part.pool || part.refusal || workers === undefined) return;
    const entry = submission.caller ? [submission.caller] : entryTo(live, id, own.id);
    if (entry === undefined || (entry.length === 0 && !this.mayStart(part))) return;
    const run = this.spare ?? this.track(new PoolRun(this.host));
    [this.spare, this.spareDueMs] = [undefined, nowMs + SPARE_DELAY_MS];
    run.start(job, submission, entry, workers);
    this.assign(job, part, "pool", run);
  }

  private adjustProgram(job: Job, program: ProgramSubmission, part: Part, isMine: boolean): void {
    const { host, host: { replica: { jobs, hosts: { live, own } } } } = this;
    const isSteady = performance.now() - this.steady.sinceMs >= STEADY_MS;
    const claim = supervisionOf(live, job.submission.id);
    const slots = (): ReturnType<typeof slotsFor> => slotsFor(live, jobs.unfinished, job);
    if (part.supervisor !== undefined && claim !== undefined) {
      part.supervisor.countHosts(live.length);
      if (claim.host !== own.id) part.supervisor.leave(true);
      else if (isSteady) part.supervisor.slots = slots();
      // One that waited for more room would keep what it has from programs that fit.
      const fits = countSlots(part.supervisor.slots) >= program.ranks;
      if (!fits && !part.supervisor.isFilled) {
        part.supervisor.leave(true);
        // Perhaps only a few hosts can dial this one, so others are to be preferred next time.
        if (own.isReachable) host.replica.hosts.update({ isReachable: false });
      }
    } else if (isMine && !part.supervisor && !part.refusal && (isSteady || job.starts === 0)) {
      const started = { ...job, starts: job.starts + 1 };
      jobs.merge(started);
      host.say(`supervising ${job.submission.name} (${job.submission.id})`);
      this.assign(job, part, "supervisor", new SupervisorRun(host, started, program, slots()));
    }
    if (claim === undefined || claim.addresses.length === 0) return;
    const name = runName(claim.host, claim.start);
    if (part.agent !== undefined) return void (part.agent.name !== name && part.agent.leave(true));
    const [, count] = claim.slots.find(([one]) => one === own.id) ?? [];
    if (count === undefined || part.refusal) return;
    part.hasHadRanks = true;
    this.assign(job, part, "agent", new AgentRun(host, job, name, claim.addresses, count));
  }

  private track<Kind extends Run>(run: Kind): Kind {
    this.running.add(run);
    run.ended.catch(() => {}).then(() => this.running.delete(run));
    return run;
  }

  private assign<Role extends "pool" | "supervisor" | "agent">(
    job: Job,
    part: Part,
    role: Role,
    run: NonNullable<Part[Role]>,
  ): void {
    if (role !== "pool") this.track(run);
    part[role] = run;
    run.ended.then(
      // The pause keeps a run that ends at once from being started over and over.
      () => new Promise((resolve) => setTimeout(resolve, this.isOver(job) ? 0 : FIRST_RETRY_MS)),
      (error) => this.refuse(job, part, error, run instanceof PoolRun && run.isUnusable),
    ).then(() => {
      part[role] = undefined;
      if (role === "pool" && this.isOver(job)) this.spareDueMs = 0;
      this.host.changed();
    });
  }

  private isOver({ submission: { id } }: Job): boolean {
    const job = this.host.replica.jobs.get(id);
    return job === undefined || job.ending !== undefined;
  }

  private refuse(job: Job, part: Part, error: unknown, isLasting: boolean): void {
    if (this.isOver(job) || this.isLeaving) return;
    const [{ name, id }, reason] = [job.submission, messageOf(error).slice(0, 1000)];
    const pauseMs = isLasting ? Infinity : FIRST_RETRY_MS * 2 ** part.failures++;
    part.refusal = { reason, untilMs: performance.now() + Math.min(pauseMs, LAST_RETRY_MS) };
    this.host.say(`cannot work on ${name} (${id}): ${reason}`);
  }
}
