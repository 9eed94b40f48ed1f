/**
 * Starts and stops this host's attempts, so that they match its share of the cluster's jobs, and says
 * what their ends mean. A pure state machine.
 *
 * An attempt is one host's try at a job. Its failure takes that host off the job, and trouble of the
 * host's own does so for a while. The job has failed only once `isHopeless`.
 */
import { misfit } from "../../pool/resources/fit.ts";
import { CLUSTER_CALLER_MS } from "../../wire/limits.ts";
import type { AttemptEffect, Effect, Role } from "./effects.ts";
import type { HostMap, PoolWork, Work } from "./host_map.ts";
import {
  type Job,
  type JobList,
  rankOf,
  type Results,
  type Verdict,
  withoutResults,
} from "./job_list.ts";
import { type Blame, countFree, heldBy, type Part, published, roomOfOne } from "./parts.ts";
import {
  countSlots,
  entryTo,
  isHopeless,
  nextProgram,
  poolShares,
  slotsFor,
  supervisionOf,
  workOf,
} from "./shares.ts";

export type Outcome =
  | Results & { type: "done" }
  | Results & { type: "failed"; message: string; exitCode: number; blame: Blame }
  /** It was told to stop, or has lost hosts. That says nothing about the job. */
  | Results & { type: "interrupted" }
  | { type: "refused"; reason: string; isLasting?: boolean };

/** A host that could not work on a job tries again after this long, doubled each time. */
const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 5 * 60_000;
/** A job that has failed elsewhere waits for such a host while its pauses are shorter than this. */
const HOPEFUL_RETRY_MS = 60_000;
/** A program is moved only once the live hosts have stayed the same for this long. */
const STEADY_MS = 2000;
/** For how long a supervisor remembers that it saw fewer hosts. */
const FEWEST_HOSTS_MS = 60_000;
/** For how long a host keeps saying how a job has failed or been cancelled, to those who hear of it late. */
const LINGER_MS = 60_000;
/** How many other members a host's node looks for, in case they have a pool of their own. */
const INTRODUCTIONS = 8;
const REASON_LETTERS = 1000;

const SEEN_END = "It has seen the job end before";
const CALLER_GONE = "The pool's caller has gone";
const ROLES = ["pool", "supervisor", "agent"] as const;

/** Names one start of a program on one host. */
export function runName(host: string, start: number): string {
  return `${host}/${start}`;
}

export class Attempts {
  /** The open pools whose callers are connected to this host. */
  callers = new Set<string>();
  private readonly parts = new Map<string, Part>();
  private steady = { hosts: "", sinceMs: 0 };
  private nowMs = 0;
  private isLeaving = false;

  constructor(
    private readonly hosts: HostMap,
    private readonly jobs: JobList,
    private readonly emit: (effect: Effect<never>) => void,
    private readonly timeOfDay: () => number,
  ) {}

  /** The results of failed attempts, which the job gets if it fails. */
  get keptChunks(): string[] {
    return [...this.parts.values()].flatMap(({ failure }) => failure?.verdict.result?.hashes ?? []);
  }

  /** What this host publishes of its jobs. */
  get work(): Work[] {
    const held = new Set(this.hosts.live.flatMap(({ holds }) => holds));
    return [...new Set([...this.parts.keys(), ...held, ...this.callers])].flatMap((job): Work[] => {
      if (this.jobs.isGone(job)) return [{ job, refusal: SEEN_END }];
      const { ending } = this.jobs.get(job) ?? {};
      const part = this.parts.get(job);
      const { pool, seenAtMs = -Infinity } = part ?? {};
      const isOfUse = held.has(job) || pool ||
        (ending?.type !== "done" && this.nowMs < seenAtMs + LINGER_MS);
      if (ending && !isOfUse) return [];
      const work: Omit<Work, "job"> = {
        ...part && published(part),
        endedWith: ending && rankOf(ending),
        hasCaller: this.callers.has(job) || undefined,
      };
      return Object.values(work).some((value) => value !== undefined) ? [{ job, ...work }] : [];
    });
  }

  /** Whether an attempt at this job has been started here, and has not ended yet. */
  isAtWork(id: string): boolean {
    const part = this.parts.get(id);
    return ROLES.some((role) => part?.[role] !== undefined);
  }

  lostChunk(hash: string): void {
    for (const [id, { failure }] of this.parts) {
      const { contents } = this.jobs.get(id)?.submission ?? {};
      if (
        !failure || ![contents, failure.verdict.result].some((one) => one?.hashes.includes(hash))
      ) continue;
      failure.verdict = withoutResults(failure.verdict);
    }
  }

  tick(elapsedMs: number): void {
    this.nowMs += elapsedMs;
  }

  /** An attempt has news for the other hosts, such as where it listens. */
  report(
    id: string,
    role: Role,
    news: Partial<PoolWork & { isFilled: boolean; alive: number }>,
  ): void {
    Object.assign(this.parts.get(id)?.[role] ?? {}, news);
  }

  ended(id: string, role: Role, outcome: Outcome): void {
    const part = this.parts.get(id)!;
    const job = this.jobs.get(id);
    const hasTried = role !== "pool" || this.nowMs >= part.pool!.countsFromMs ||
      this.hosts.own.workers === 0;
    part[role] = part.stopped[role] = undefined;
    part.notBeforeMs[role] = this.nowMs + FIRST_RETRY_MS;
    if (job === undefined) return;
    if (outcome.type === "refused") return void (job.ending || this.refuse(job, part, outcome));
    const results = {
      result: outcome.result,
      tasks: outcome.tasks,
      failedTasks: outcome.failedTasks,
    };
    if (job.ending?.type === "cancelled") {
      this.jobs.end(job, { ...job.ending, ...results }, this.timeOfDay());
    } else if (outcome.type === "done") this.jobs.end(job, outcome, this.timeOfDay());
    else if (outcome.type === "failed") {
      const { blame, ...verdict } = outcome;
      this.fail(job, part, verdict, hasTried ? blame : "other");
    }
  }

  /** Hands all work back, for good. */
  leave(): void {
    this.isLeaving = true;
    this.hosts.update({ workers: 0 });
    for (const [id, part] of this.parts) {
      for (const role of ROLES) this.stop(id, part, role, "leaving");
    }
  }

  /** This host has another address, at which its attempts do not listen. It may now do better, too. */
  restart(): void {
    for (const [id, part] of this.parts) {
      Object.assign(part, { refusal: undefined, refusals: 0 });
      for (const role of ROLES) this.stop(id, part, role, "needless");
    }
  }

  adjust(): void {
    const { jobs, nowMs, hosts: { live, own } } = this;
    const hosts = live.map(({ id }) => id).join();
    if (hosts !== this.steady.hosts) this.steady = { hosts, sinceMs: nowMs };
    for (const [id, part] of this.parts) this.review(id, part);
    if (this.isLeaving) return;
    const unfinished = jobs.unfinished.filter((job) => !isHopeless(live, job));
    const shares = poolShares(live, unfinished, own.id);
    const next = nextProgram(live, unfinished);
    for (const job of jobs.unfinished) {
      const { id, kind } = job.submission;
      const fresh = {
        sinceMs: nowMs,
        seenAtMs: nowMs,
        callerSeenAtMs: nowMs,
        refusals: 0,
        stopped: {},
        notBeforeMs: {},
      };
      const part: Part = this.parts.get(id) ?? fresh;
      this.parts.set(id, part);
      part.seenAtMs = nowMs;
      if (nowMs > (part.refusal?.untilMs ?? Infinity)) part.refusal = undefined;
      const reason = job.submission.kind === "pool" && misfit(job.submission.manifest.spec, own);
      if (reason) part.refusal ??= { reason, untilMs: Infinity, mayRecover: false };
      this.failIfStale(job, part);
      if (kind === "pool") this.adjustPool(job, part, shares.get(id));
      else this.adjustProgram(job, part, next?.job === job && next.host === own.id);
    }
  }

  /** Gives a job this host's failure if there is no hope for it, and stops the attempts of one that has ended. */
  private review(id: string, part: Part): void {
    const { failure } = part;
    const before = this.jobs.get(id);
    const hasFailed = before?.ending
      ? before.ending.type === "failed"
      : before && isHopeless(this.hosts.live, before);
    if (failure && hasFailed) this.jobs.end(before!, failure.verdict, this.timeOfDay());
    const job = this.jobs.get(id);
    if (job !== undefined && job.ending === undefined) return;
    for (const role of ROLES) {
      this.stop(id, part, role, job?.ending?.type === "cancelled" ? "cancelled" : "ended");
    }
    if (
      !this.isAtWork(id) && job?.ending?.type !== "failed" &&
      this.nowMs > part.seenAtMs + LINGER_MS
    ) {
      this.parts.delete(id);
    }
  }

  /** Gives up a job that others have forgotten, or an open pool whose caller has long been gone. */
  private failIfStale(job: Job, part: Part): void {
    const { submission, submission: { id } } = job;
    const { live } = this.hosts;
    const witnesses = live.filter((host) => workOf(host, id)?.refusal === SEEN_END).length;
    const hasCaller = !("caller" in submission) || live.some((host) => workOf(host, id)?.hasCaller);
    if (hasCaller) part.callerSeenAtMs = this.nowMs;
    if (hasCaller && part.failure?.verdict.message === CALLER_GONE) part.failure = undefined;
    // The word of one host is not enough against those of several.
    const message = witnesses >= Math.max(1, live.filter(({ holds }) => holds.includes(id)).length)
      ? "The job has ended long ago, while the hosts that still had it were cut off"
      : this.nowMs - part.callerSeenAtMs > CLUSTER_CALLER_MS && CALLER_GONE;
    if (!message) return;
    if (!part.failure) this.fail(job, part, { type: "failed", message, exitCode: 1 }, "host");
    for (const role of ROLES) this.stop(id, part, role, "needless");
  }

  private adjustPool(job: Job, part: Part, share: number | undefined): void {
    const { submission, submission: { id } } = job;
    const { live, own } = this.hosts;
    const { pool } = part;
    const each = roomOfOne(submission, own);
    const held = pool ? heldBy(pool) : 0;
    const workers = Math.min(share ?? 0, held + countFree(each, own, this.parts.values()));
    if (pool === undefined) {
      if (share === undefined || !this.isFree(part, "pool")) return;
      const entry = "caller" in submission ? [submission.caller!] : entryTo(live, id, own.id);
      if (entry === undefined || (entry.length === 0 && !this.mayFound(part))) return;
      const countsFromMs = workers > 0 ? 0 : Infinity;
      part.pool = { workers, each, alive: 0, addresses: [], countsFromMs, introduced: [] };
      return this.emit({
        type: "start",
        role: "pool",
        job,
        addresses: entry.slice(0, INTRODUCTIONS).flat(),
        workers,
      });
    }
    // Workers that have only just come may have been dealt because another host has seen the pool fail.
    pool.countsFromMs = workers > 0
      ? Math.min(pool.countsFromMs, this.nowMs + STEADY_MS)
      : Infinity;
    if (pool.workers !== workers) {
      pool.alive = held;
      pool.workers = workers;
      this.emit({ type: "setWorkers", id, workers });
    }
    // Hosts that founded the pool apart have never met, so each master is told of the others.
    const rivals = live.flatMap((host) =>
      host === own || !pool.progress ? [] : workOf(host, id)?.pool ?? []
    )
      .filter(({ progress }) => progress !== undefined).slice(0, INTRODUCTIONS);
    for (const { addresses } of rivals) {
      if (!pool.introduced.includes(addresses.join())) {
        this.emit({ type: "introduce", id, addresses });
      }
    }
    pool.introduced = rivals.map(({ addresses }) => addresses.join());
  }

  private adjustProgram(job: Job, part: Part, isMine: boolean): void {
    const { jobs, nowMs, hosts: { live, own } } = this;
    const { submission, submission: { id, name } } = job;
    const { supervisor, agent } = part;
    const isSteady = nowMs - this.steady.sinceMs >= STEADY_MS;
    const claim = supervisionOf(live, id);
    if (supervisor !== undefined) {
      if (
        live.length <= supervisor.fewestHosts || nowMs > supervisor.fewestAtMs + FEWEST_HOSTS_MS
      ) {
        Object.assign(supervisor, { fewestHosts: live.length, fewestAtMs: nowMs });
      }
      if (claim?.host !== own.id) this.stop(id, part, "supervisor", "needless");
      else if (isSteady) supervisor.slots = slotsFor(live, jobs.unfinished, job);
      // Release a partial reservation, so that smaller programs can start.
      if (
        !supervisor.isFilled && "ranks" in submission &&
        countSlots(supervisor.slots) < submission.ranks
      ) {
        this.stop(id, part, "supervisor", "needless");
        // Perhaps only a few hosts can dial this one, so others are to be preferred next time.
        if (own.isReachable) this.hosts.update({ isReachable: false });
      }
    } else if (
      isMine && this.isFree(part, "supervisor") && this.mayFound(part) &&
      (isSteady || job.starts === 0)
    ) {
      const started = { ...job, starts: job.starts + 1 };
      const slots = slotsFor(live, jobs.unfinished, job);
      jobs.merge(started);
      part.supervisor = {
        start: started.starts,
        addresses: [],
        slots,
        isFilled: false,
        fewestHosts: live.length,
        fewestAtMs: nowMs,
      };
      this.emit({ type: "say", line: `supervising ${name} (${id})` });
      this.emit({ type: "start", role: "supervisor", job: started });
    }
    if (claim === undefined || claim.addresses.length === 0) return;
    const run = runName(claim.host, claim.start);
    if (agent !== undefined && agent.run !== run) this.stop(id, part, "agent", "needless");
    const [, slots] = claim.slots.find(([host]) => host === own.id) ?? [];
    if (slots === undefined || !this.isFree(part, "agent")) return;
    const each = roomOfOne(submission, own);
    if (countFree(each, own, this.parts.values()) < slots) return;
    Object.assign(part, { agent: { run, each, count: slots }, hasHadRanks: true });
    this.emit({ type: "start", role: "agent", job, addresses: claim.addresses, slots });
  }

  private isFree(part: Part, role: Role): boolean {
    const isOut = part.refusal !== undefined || (part.failure?.blame ?? "other") !== "other";
    return !isOut && part[role] === undefined && this.nowMs >= (part.notBeforeMs[role] ?? 0);
  }

  /** A host that others may be unable to dial first gives the job time to reach one that they can. */
  private mayFound({ sinceMs }: Part): boolean {
    const { own, live } = this.hosts;
    return own.isReachable || live.length === 1 || this.nowMs - sinceMs >= STEADY_MS;
  }

  private stop(
    id: string,
    part: Part,
    role: Role,
    cause: (AttemptEffect & { type: "stop" })["cause"],
  ): void {
    if (part[role] === undefined || part.stopped[role] === cause) return;
    part.stopped[role] = cause;
    this.emit({ type: "stop", role, id, cause });
  }

  /** A host may have two attempts at a program. It keeps the heavier blame, and the richer verdict. */
  private fail(
    { starts }: Job,
    part: Part,
    verdict: Verdict & { type: "failed" },
    blame: Blame,
  ): void {
    const former = part.failure;
    part.failure = {
      verdict: former && rankOf(former.verdict) > rankOf(verdict) ? former.verdict : verdict,
      blame: blame === "other" ? former?.blame ?? blame : blame,
      start: starts,
    };
  }

  private refuse(
    { submission: { id, name } }: Job,
    part: Part,
    outcome: Outcome & { type: "refused" },
  ): void {
    if (this.isLeaving) return;
    const reason = outcome.reason.slice(0, REASON_LETTERS);
    const pauseMs = outcome.isLasting ? Infinity : FIRST_RETRY_MS * 2 ** part.refusals++;
    const untilMs = this.nowMs + Math.min(pauseMs, LAST_RETRY_MS);
    part.refusal = { reason, untilMs, mayRecover: pauseMs < HOPEFUL_RETRY_MS };
    this.emit({ type: "say", line: `cannot work on ${name} (${id}): ${reason}` });
  }
}
