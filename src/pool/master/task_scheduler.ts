/**
 * Decides which tasks each worker runs. A pure state machine.
 *
 * Workers are given leases: ranges of consecutive tasks. A task is run again in four cases:
 * - Its worker is lost (`lose`). That does not count against the task.
 * - It throws, or crashes its worker. It is retried alone, on another host if there is one.
 * - It takes far longer than expected while another worker is idle (`Stragglers`).
 * - Its value is one of those to be verified.
 *
 * Each task counts once all the same, because the backlog keeps only its first result.
 */
import type { ActorId } from "../../wire/ids.ts";
import { MAX_BATCH_TASKS } from "../../wire/limits.ts";
import type { Batch } from "../actor/result_batch.ts";
import { batchMsOf } from "../kinds.ts";
import type { AwaitedTask, Failure, Host, JobSpec, Lease, SetAside } from "../protocol.ts";
import { repeatOf, rowOf } from "../study/study.ts";
import type { Backlog, Range } from "./backlog.ts";
import { FailedTries } from "./failed_tries.ts";
import { HostHealth } from "./host_health.ts";
import type { OpenLease, Worker } from "./leases.ts";
import { MAX_REPEATS, MIN_STRAGGLE_MS, Stragglers } from "./stragglers.ts";
import { type Run, Verifier } from "./verifier.ts";

export type Policy = Pick<
  JobSpec,
  "tries" | "speculation" | "verifiedShare" | "isOpen" | "study" | "runner"
>;

/** What a worker has sent of consecutive tasks. */
export interface Report extends Omit<Batch, "parts"> {
  results: (Run["value"] & { isResumed?: boolean } | Failure)[];
}

/** A worker is given a second lease only while its tasks take less than this many leases should. */
const QUEUE_BATCHES = 4;
const MIN_STUCK_MS = 15_000;
const MAX_BATCH_BYTES = 1024 * 1024;
/** A worker looks at this many of the tasks that wait to be retried, and of those to be verified. */
const MAX_SEARCH = 64;

export class TaskScheduler {
  readonly health: HostHealth;
  private readonly failures: FailedTries;
  private readonly verifier: Verifier;
  private readonly stragglers: Stragglers;
  private readonly workers = new Map<ActorId, Worker>();
  /** The hosts that have workers, or are about to, and how many. */
  private readonly hosts = new Map<string, { host: Host; count: number }>();
  /** Ranges that were taken back from a worker, lowest first. */
  private requeued: Range[] = [];
  /** Tasks that workers were running when this master took over, and that it has not yet come to. */
  private readonly inherited = new Set<number>();
  private readonly stuckHosts = new Set<string>();
  private taskBytes = 0;
  private lastLease = 0;

  constructor(
    private readonly backlog: Backlog,
    private readonly policy: Policy,
    warn: (text: string, about?: Host) => void,
  ) {
    this.health = new HostHealth(warn);
    this.stragglers = new Stragglers(policy, (index) => this.hasValue(index));
    this.failures = new FailedTries(policy.tries, this.health);
    this.verifier = new Verifier(policy, this.health, warn);
  }

  /** The workers of hosts that are not set aside. */
  get workerCount(): number {
    return [...this.workers.values()].filter(({ host }) => !this.health.isSetAside(host)).length;
  }

  /** Idle workers come first, so that a new task waits behind another only if none is idle. */
  get actors(): ActorId[] {
    const [idle, busy]: ActorId[][] = [[], []];
    for (const [actor, { leases }] of this.workers) (leases.length > 0 ? busy : idle).push(actor);
    return idle.concat(busy);
  }

  awaited(nowMs: number): AwaitedTask | undefined {
    let lowest: { host: Host; held: OpenLease } | undefined;
    for (const { host, leases } of this.workers.values()) {
      for (const held of leases) {
        const isLower = held.next < (lowest?.held.next ?? Infinity);
        if (isLower && !this.backlog.isDone(held.next)) lowest = { host, held };
      }
    }
    if (lowest === undefined) return undefined;
    const { host, held: { next, sinceMs } } = lowest;
    const place = this.policy.study
      ? { task: rowOf(next), repeat: repeatOf(next) }
      : { task: next };
    return { ...place, host: this.health.label(host), forMs: nowMs - sinceMs };
  }

  /** Counts a host as present before its workers are ready, so that tasks are left for them. */
  expect(host: Host): void {
    this.health.meet(host, this.hosts);
    this.hosts.set(host.id, { host, count: (this.hosts.get(host.id)?.count ?? 0) + 1 });
  }

  /** Takes over an earlier master's verdict on a host. */
  setAside(host: Host, reason: SetAside): void {
    this.health.meet(host, this.hosts, reason);
  }

  join(actor: ActorId, host: Host, isReady = true): void {
    this.lose(actor);
    this.expect(host);
    this.workers.set(actor, { host, isReady, leases: [], taskMs: undefined, lastBatch: 0 });
  }

  /**
   * Takes back a worker's tasks. `crashCause` is given if one of them may have crashed it. If it
   * had several, each is retried alone, which shows which one is to blame.
   */
  lose(actor: ActorId, crashCause?: string): void {
    const worker = this.workers.get(actor);
    if (worker === undefined) return;
    const { host, leases } = worker;
    const open = leases.reduce((sum, { next, end }) => sum + end - next, 0);
    for (const held of leases) {
      if (crashCause === undefined || open > 1) {
        this.takeBack(held, held.next, crashCause !== undefined);
      } else this.fail(held.next, host, { message: crashCause }, held.kind === "check");
    }
    this.workers.delete(actor);
    if (--this.hosts.get(host.id)!.count === 0) this.hosts.delete(host.id);
  }

  /** The next lease for a worker, if it should have another now. */
  lease(actor: ActorId, nowMs: number): Lease | undefined {
    const worker = this.workers.get(actor);
    // A worker may bring results from an earlier master before it says that it is ready.
    if (!worker?.isReady) return undefined;
    const { host, leases: [held, queued], taskMs = Infinity } = worker;
    const isOnTrial = this.health.isSetAside(host) ||
      (this.health.isSuspect(host) && this.usableHosts().length > 0);
    if (queued || (isOnTrial && (held || !this.health.isDueForTrial(host, nowMs)))) {
      return undefined;
    }
    // A second lease keeps the worker busy while its results travel. With long tasks that gains
    // little, and the queued tasks could have gone to another worker.
    const queueMs = QUEUE_BATCHES * batchMsOf(this.policy);
    if (held && (held.kind === "retry" || Math.max(taskMs, nowMs - held.sinceMs) >= queueMs)) {
      return undefined;
    }
    const grant = (kind: OpenLease["kind"], start: number, end = start + 1): Lease => {
      if (isOnTrial) this.health.startedTrial(host, nowMs);
      if (kind === "retry") this.failures.waiting.delete(start);
      if (kind === "check") this.verifier.waiting.delete(start);
      if (kind === "plain") worker.lastBatch = end - start;
      const lease = {
        id: ++this.lastLease,
        start,
        end,
        isCheck: kind === "check",
        ...kind === "repeat" && { isCopy: true as const },
      };
      const repeats = kind === "repeat" || kind === "check" ? MAX_REPEATS : 0;
      worker.leases.push({ ...lease, next: start, sinceMs: nowMs, repeats, kind });
      return lease;
    };
    const retry = this.firstSuited(this.failures, host);
    if (retry !== undefined) return held ? undefined : grant("retry", retry);
    const check = isOnTrial ? undefined : this.firstSuited(this.verifier, host);
    if (check !== undefined) return grant("check", check);
    const fresh = this.take(isOnTrial ? 1 : this.batchSize(worker));
    if (fresh !== undefined) return grant("plain", fresh.start, fresh.end);
    const slow = isOnTrial ? undefined : this.stragglers.find(worker, this.workers.values(), nowMs);
    return slow && grant("repeat", slow.start, slow.end);
  }

  /**
   * Takes a worker's results. A value counts whoever asked for it, even an earlier master. A failure
   * counts only under a lease of this one, which keeps its own count of tries.
   */
  report(
    actor: ActorId,
    host: Host,
    { lease: id, start, results, ms }: Report,
    nowMs: number,
  ): void {
    if (this.health.givesWrongValues(host)) return this.lose(actor);
    this.health.meet(host, this.hosts);
    const worker = this.workers.get(actor);
    const lease = worker?.leases.find((held) => held.id === id && start <= held.next);
    const isCheck = lease?.kind === "check";
    let [bytes, successes] = [0, 0];
    for (let at = 0; at < results.length; at++) {
      const [index, result] = [start + at, results[at]];
      const isAwaited = index === lease?.next && index < lease.end;
      if (isAwaited) lease.next++;
      if (!("message" in result)) {
        bytes += result.bytes.length;
        successes++;
        this.succeed(index, host, result, isCheck && isAwaited, nowMs);
      } else if (isAwaited) this.fail(index, host, result, isCheck);
    }
    if (successes > 0) this.health.succeeded(host, successes);
    if (worker === undefined || lease === undefined || results.length === 0) return;
    const taskMs = ms / results.length;
    worker.taskMs = ((worker.taskMs ?? taskMs) + taskMs) / 2;
    this.taskBytes = Math.max(bytes / results.length, this.taskBytes / 2);
    if (lease.next === lease.end) worker.leases = worker.leases.filter((held) => held !== lease);
    for (const held of worker.leases) [held.sinceMs, held.isStuck] = [nowMs, false];
  }

  /**
   * A worker has been at one task for long, and `report` holds what it had finished before. Tasks
   * that wait behind that one are taken back. If there are any, it returns the last lease concerned.
   */
  stalled(actor: ActorId, host: Host, report: Report, nowMs: number): number | undefined {
    const stuck = report.start + report.results.length;
    const worker = this.workers.get(actor);
    const { taskMs, leases: [{ sinceMs = nowMs } = {}] = [] } = worker ?? {};
    this.report(actor, host, report, nowMs);
    if (worker === undefined) {
      // The task is from an earlier master. Noting it keeps this one from handing it out again.
      this.join(actor, host, false);
      const lease = { id: 0, start: stuck, next: stuck, end: stuck + 1, isCheck: false };
      this.workers.get(actor)!.leases.push({ ...lease, sinceMs: nowMs, repeats: 0, kind: "plain" });
      return void this.inherited.add(stuck);
    }
    // Such a report does not say how long its tasks took.
    worker.taskMs = taskMs;
    const [held, queued] = worker.leases;
    if (held?.id !== report.lease || held.next !== stuck) return undefined;
    held.sinceMs = sinceMs;
    if (queued === undefined && held.end === stuck + 1) return undefined;
    this.takeBack(held, stuck + 1);
    if (queued !== undefined) this.takeBack(queued, queued.next);
    [held.end, worker.leases, worker.lastBatch] = [stuck + 1, [held], 1];
    return Math.max(held.id, queued?.id ?? 0);
  }

  /** The workers that have been given a task and have not reported it. */
  holdersOf(index: number): ActorId[] {
    const holds = ({ leases }: Worker): boolean =>
      leases.some(({ next, end }) => next <= index && index < end);
    return this.actors.filter((actor) => holds(this.workers.get(actor)!));
  }

  /** The workers that are at a slow task which another has finished. Each is named only once. */
  *overtaken(nowMs: number): Generator<[ActorId, index: number]> {
    for (const [actor, { leases: [held] }] of this.workers) {
      if (held === undefined || held.isCancelled || nowMs - held.sinceMs < MIN_STRAGGLE_MS) {
        continue;
      }
      held.isCancelled = held.end === held.next + 1 && this.backlog.isDone(held.next);
      if (held.isCancelled) yield [actor, held.next];
    }
  }

  /**
   * Call now and then. Finds the workers that may never answer, so that no retry or check is kept for
   * a host that has only such workers, and their own checks go to others.
   */
  findStuck(nowMs: number): void {
    const workers = [...this.workers.values()];
    const taskMs = Math.max(...workers.map(({ taskMs }) => taskMs ?? -Infinity));
    const responsive = new Set<string>();
    this.stuckHosts.clear();
    for (const { host, leases: [held] } of workers) {
      const patienceMs = held && Math.max(MIN_STUCK_MS, 4 * taskMs * (held.end - held.next));
      if (held && !held.isStuck && taskMs >= 0 && nowMs - held.sinceMs > patienceMs) {
        held.isStuck = true;
        if (held.kind === "check") this.verifier.waiting.add(held.next);
      }
      (held?.isStuck ? this.stuckHosts : responsive).add(host.id);
    }
    for (const id of responsive) this.stuckHosts.delete(id);
  }

  /** Drops what is noted of a task that has been cancelled. */
  forget(index: number): void {
    this.failures.forget(index);
    this.verifier.release(index);
  }

  private usableHosts(): Host[] {
    const hosts = Array.from(this.hosts.values(), ({ host }) => host);
    return hosts.filter((host) => !this.health.isSuspect(host) && !this.stuckHosts.has(host.id));
  }

  /** Whether the task needs no ordinary try any more. */
  private hasValue(index: number): boolean {
    return this.backlog.isDone(index) || this.verifier.isHolding(index);
  }

  private succeed(
    index: number,
    host: Host,
    value: Run["value"] & { isResumed?: boolean },
    isCheck: boolean,
    nowMs: number,
  ): void {
    this.failures.succeeded(index, host, nowMs);
    if (!this.verifier.wants(index)) return this.backlog.record(index, value);
    if (this.backlog.isDone(index)) return void this.verifier.release(index);
    if (this.verifier.isHolding(index) && !isCheck) return;
    const decided = this.verifier.add(index, { host, value, isResumed: value.isResumed === true });
    if (decided !== undefined) this.backlog.record(index, decided);
  }

  private fail(index: number, host: Host, failure: Failure, isCheck: boolean): void {
    if (this.backlog.isDone(index)) return this.forget(index);
    if (this.verifier.isHolding(index) && !isCheck) return;
    this.health.failed(host);
    const last = this.failures.add(index, host, failure, this.usableHosts());
    // A value that cannot be computed a second time stands unverified.
    if (last !== undefined) this.backlog.record(index, this.verifier.release(index) ?? last);
    else (isCheck ? this.verifier : this.failures).waiting.add(index);
  }

  /** Makes a lease's tasks from `start` on wait for a worker again. */
  private takeBack({ id, end, kind }: OpenLease, start: number, runsAlone = false): void {
    if (kind === "check" || kind === "retry" || runsAlone) {
      const { waiting } = kind === "check" ? this.verifier : this.failures;
      for (let index = start; index < end; index++) waiting.add(index);
    } else if (start < end) {
      // An inherited task that the backlog has not come to is still there to be taken.
      if (id === 0 && this.inherited.delete(start)) return;
      this.requeued.push({ start, end });
      this.requeued.sort((a, b) => a.start - b.start);
    }
  }

  /** The first of the tasks that wait for a retry or a check which this host may run. */
  private firstSuited(queue: FailedTries | Verifier, host: Host): number | undefined {
    if (queue.waiting.size === 0) return undefined;
    const usable = this.usableHosts();
    let searched = 0;
    for (const index of queue.waiting) {
      if (this.backlog.isDone(index)) this.forget(index);
      else if (this.verifier.isHolding(index) !== (queue === this.verifier)) {
        queue.waiting.delete(index);
      } else if (queue.suits(index, host, usable)) return index;
      else if (++searched === MAX_SEARCH) break;
    }
    return undefined;
  }

  /** About `batchMsOf` of work. Batches grow gradually, and shrink towards the job's end. */
  private batchSize({ taskMs, lastBatch }: Worker): number {
    if (taskMs === undefined) return 1;
    const limits = [
      batchMsOf(this.policy) / taskMs,
      MAX_BATCH_BYTES / this.taskBytes,
      4 * lastBatch,
      MAX_BATCH_TASKS,
    ];
    if (this.requeued.length === 0) limits.push(this.backlog.unleased / (2 * this.workers.size));
    return Math.max(1, Math.floor(Math.min(...limits)));
  }

  /** The next range of up to `size` tasks: those that were taken back first, and then new ones. */
  private take(size: number): Range | undefined {
    for (let range = this.requeued[0]; range !== undefined; range = this.requeued[0]) {
      while (range.start < range.end && this.hasValue(range.start)) range.start++;
      const { start } = range;
      range.start = Math.min(range.end, start + size);
      if (range.start === range.end) this.requeued.shift();
      if (start < range.start) return { start, end: range.start };
    }
    const demand = { resultBytes: this.taskBytes, workers: this.workers.size };
    // While tasks are inherited, new ones are taken one by one so that those can be passed over.
    for (const index of this.inherited) {
      if (this.backlog.isDone(index)) this.inherited.delete(index);
    }
    let range: Range | undefined;
    do range = this.backlog.take(this.inherited.size > 0 ? 1 : size, demand); while (
      range !== undefined && this.inherited.delete(range.start)
    );
    return range;
  }
}
