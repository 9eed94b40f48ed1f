/**
 * Decides which tasks each worker runs, and retries those that fail. A pure state machine.
 *
 * Workers are given leases: ranges of consecutive tasks. A task is run again in three cases:
 * - Its worker is lost (`lose`). That does not count against the task.
 * - It throws, or crashes its worker (`fail`). It is retried alone, on another host if there is
 *   one, and has failed for good after `TASK_TRIES` tries.
 * - It takes far longer than expected while another worker is idle (`straggler`).
 *
 * It guarantees that each task counts once all the same, because `record` keeps only a task's first
 * result. Results leave through `next` in the order of the tasks. No lease goes further than a
 * fixed distance beyond the last result that has left, which bounds the buffer of those that came
 * early.
 */
import type { Payload } from "../../wire/codec.ts";
import type { ActorId } from "../../wire/ids.ts";
import {
  BATCH_MS,
  MAX_BATCH_TASKS,
  POOL_WINDOW_BYTES,
  POOL_WINDOW_TASKS,
  TASK_TRIES,
} from "../../wire/limits.ts";
import type { AwaitedTask, Lease } from "../protocol.ts";

/** A task's value, or why it has failed for good. */
export type TaskResult = Payload | { message: string };

interface OpenLease extends Lease {
  /** The first task that has not been reported. */
  next: number;
  sinceMs: number;
  /** How often its tasks have been handed to idle workers as well. */
  repeats: number;
  isRetry: boolean;
}

interface Worker {
  host: string;
  leases: OpenLease[];
  /** The worker's time for one task. Undefined until it has finished a task. */
  taskMs: number | undefined;
  lastBatch: number;
}

const MAX_REPEATS = 2;
const MIN_STRAGGLE_MS = 250;
const MAX_BATCH_BYTES = 1024 * 1024;

export class TaskScheduler {
  /** How many results have left through `next`. */
  folded = 0;
  /** Results that wait for those of earlier tasks. */
  readonly buffered = new Map<number, TaskResult>();
  private readonly workers = new Map<ActorId, Worker>();
  /** No task from here on has been handed out. */
  private nextUnleased = 0;
  /** Ranges whose worker was lost, lowest first. */
  private requeued: { start: number; end: number }[] = [];
  /** Tasks that are to run alone, because they failed or may have brought down a worker. */
  private readonly retries = new Set<number>();
  /** For each task that has failed, the hosts on which it did. */
  private readonly failures = new Map<number, string[]>();
  private taskBytes = 0;
  private lastLease = 0;
  /**
   * No lease can be overdue before this time, so idle workers need not search for one until then.
   */
  private noStragglerBeforeMs = -Infinity;

  constructor(
    public taskCount: number,
    private readonly onResult?: (index: number, result: TaskResult) => TaskResult,
  ) {}

  get workerCount(): number {
    return this.workers.size;
  }

  get actors(): ActorId[] {
    return [...this.workers.keys()];
  }

  awaited(nowMs: number): AwaitedTask | undefined {
    let lowest: AwaitedTask | undefined;
    for (const { host, leases } of this.workers.values()) {
      for (const { next: task, sinceMs } of leases) {
        const isOpen = task >= this.folded && !this.buffered.has(task);
        if (isOpen && task < (lowest?.task ?? Infinity)) {
          lowest = { task, host, forMs: nowMs - sinceMs };
        }
      }
    }
    return lowest;
  }

  join(actor: ActorId, host: string): void {
    this.lose(actor);
    this.workers.set(actor, { host, leases: [], taskMs: undefined, lastBatch: 0 });
  }

  /**
   * Takes back a worker's tasks. `crashCause` is given if one of them may have crashed it. If it
   * had several, each is retried alone, which shows which one is to blame.
   */
  lose(actor: ActorId, crashCause?: string): void {
    const worker = this.workers.get(actor);
    if (worker === undefined) return;
    this.workers.delete(actor);
    const open = worker.leases.reduce((sum, { next, end }) => sum + end - next, 0);
    for (const { next, end, isRetry } of worker.leases) {
      if (crashCause !== undefined && open === 1) this.fail(next, worker.host, crashCause);
      else if (crashCause !== undefined || isRetry) {
        for (let index = next; index < end; index++) this.retries.add(index);
      } else this.requeued.push({ start: next, end });
    }
    this.requeued.sort((a, b) => a.start - b.start);
  }

  /** The next lease for a worker, if it should have another now. */
  lease(actor: ActorId, nowMs: number): Lease | undefined {
    const worker = this.workers.get(actor);
    // A worker may bring results from an earlier master before it says that it is ready.
    if (worker === undefined) return undefined;
    const { leases, taskMs = Infinity } = worker;
    const retry = this.retryFor(worker);
    // A second lease keeps the worker busy while its results travel. With long tasks that gains
    // little, and the queued tasks could have gone to another worker.
    const mayQueue = taskMs < 4 * BATCH_MS && retry === undefined && !leases[0]?.isRetry;
    if (leases.length >= (mayQueue ? 2 : 1)) return undefined;
    if (retry !== undefined) this.retries.delete(retry);
    const range = retry !== undefined
      ? { start: retry, end: retry + 1 }
      : this.take(this.batchSize(worker)) ?? this.straggler(worker, nowMs);
    if (range === undefined) return undefined;
    const lease = { id: ++this.lastLease, start: range.start, end: range.end };
    const repeats = "isRepeat" in range ? MAX_REPEATS : 0;
    const isRetry = retry !== undefined;
    leases.push({ ...lease, next: lease.start, sinceMs: nowMs, repeats, isRetry });
    worker.lastBatch = lease.end - lease.start;
    return lease;
  }

  /** Takes the results of consecutive tasks, in which a string is the message of an exception. */
  report(
    actor: ActorId,
    leaseId: number,
    results: (Payload | string)[],
    ms: number,
    nowMs: number,
  ): void {
    const worker = this.workers.get(actor);
    const lease = worker?.leases.find(({ id }) => id === leaseId);
    if (worker === undefined || lease === undefined) return;
    let bytes = 0;
    for (const result of results.slice(0, lease.end - lease.next)) {
      const index = lease.next++;
      if (typeof result === "string") this.fail(index, worker.host, result);
      else {
        bytes += result.bytes.length;
        this.record(index, result);
      }
    }
    const taskMs = ms / results.length;
    worker.taskMs = ((worker.taskMs ?? taskMs) + taskMs) / 2;
    this.taskBytes = Math.max(bytes / results.length, this.taskBytes / 2);
    if (lease.next === lease.end) worker.leases = worker.leases.filter((held) => held !== lease);
    for (const held of worker.leases) held.sinceMs = nowMs;
  }

  /** Records a result, unless the task has one already. */
  record(index: number, result: TaskResult): void {
    if (this.isDone(index)) return;
    this.buffered.set(index, this.onResult?.(index, result) ?? result);
    if (this.failures.size > 0) this.failures.delete(index);
  }

  /** Takes over a longer prefix that another master has folded. */
  skipTo(folded: number): void {
    for (const index of this.buffered.keys()) if (index < folded) this.buffered.delete(index);
    this.folded = Math.max(this.folded, folded);
    this.nextUnleased = Math.max(this.nextUnleased, folded);
  }

  /** The workers that have been given a task and have not reported it. */
  holdersOf(index: number): ActorId[] {
    const holds = ({ leases }: Worker): boolean =>
      leases.some(({ next, end }) => next <= index && index < end);
    return this.actors.filter((actor) => holds(this.workers.get(actor)!));
  }

  /** The result that extends the folded prefix, if it has come. */
  next(): TaskResult | undefined {
    const result = this.buffered.get(this.folded);
    if (result !== undefined) this.buffered.delete(this.folded++);
    return result;
  }

  private isDone(index: number): boolean {
    return index < this.folded || this.buffered.has(index);
  }

  private fail(index: number, host: string, message: string): void {
    if (this.isDone(index)) return;
    const hosts = [...this.failures.get(index) ?? [], host];
    if (hosts.length >= TASK_TRIES) return this.record(index, { message });
    this.failures.set(index, hosts);
    this.retries.add(index);
  }

  /** A task for this worker to retry: one that has not failed on its host, or has on every host. */
  private retryFor({ host }: Worker): number | undefined {
    for (const index of this.retries) {
      const failedOn = this.failures.get(index) ?? [];
      if (this.isDone(index)) this.retries.delete(index);
      else if (!failedOn.includes(host)) return index;
      else if ([...this.workers.values()].every((other) => failedOn.includes(other.host))) {
        return index;
      }
    }
    return undefined;
  }

  /** About `BATCH_MS` of work. Batches grow gradually, and shrink towards the job's end. */
  private batchSize({ taskMs, lastBatch }: Worker): number {
    if (taskMs === undefined) return 1;
    const share = (this.taskCount - this.nextUnleased) / (2 * this.workers.size);
    const limits = [
      BATCH_MS / taskMs,
      MAX_BATCH_BYTES / this.taskBytes,
      4 * lastBatch,
      MAX_BATCH_TASKS,
    ];
    if (this.requeued.length === 0) limits.push(share);
    return Math.max(1, Math.floor(Math.min(...limits)));
  }

  /** The next range of up to `size` tasks: those of lost workers first, and then new ones. */
  private take(size: number): { start: number; end: number } | undefined {
    for (let range = this.requeued[0]; range !== undefined; range = this.requeued[0]) {
      while (range.start < range.end && this.isDone(range.start)) range.start++;
      const { start } = range;
      range.start = Math.min(range.end, start + size);
      if (range.start === range.end) this.requeued.shift();
      if (start < range.start) return { start, end: range.start };
    }
    const fitting = Math.max(Math.floor(POOL_WINDOW_BYTES / this.taskBytes), this.workers.size);
    const limit = Math.min(this.taskCount, this.folded + Math.min(POOL_WINDOW_TASKS, fitting));
    while (this.nextUnleased < limit && this.isDone(this.nextUnleased)) this.nextUnleased++;
    const start = this.nextUnleased;
    while (this.nextUnleased < Math.min(limit, start + size) && !this.isDone(this.nextUnleased)) {
      this.nextUnleased++;
    }
    return this.nextUnleased > start ? { start, end: this.nextUnleased } : undefined;
  }

  /** Speculative execution: finds the lowest overdue tasks, for an idle worker to run as well. */
  private straggler(
    idle: Worker,
    nowMs: number,
  ): { start: number; end: number; isRepeat: true } | undefined {
    if (idle.leases.length > 0 || nowMs < this.noStragglerBeforeMs) return undefined;
    this.noStragglerBeforeMs = nowMs + MIN_STRAGGLE_MS;
    const known = [...this.workers.values()].map(({ taskMs }) => taskMs ?? Infinity);
    const taskMs = idle.taskMs ?? Math.min(...known);
    let slowest: { held: OpenLease; start: number } | undefined;
    for (const held of [...this.workers.values()].flatMap(({ leases }) => leases)) {
      this.noStragglerBeforeMs = Math.min(this.noStragglerBeforeMs, held.sinceMs + MIN_STRAGGLE_MS);
      const patienceMs = Math.max(MIN_STRAGGLE_MS, 2 * taskMs * (held.end - held.next));
      if (held.repeats >= MAX_REPEATS || nowMs - held.sinceMs < patienceMs * (1 + held.repeats)) {
        continue;
      }
      let start = held.next;
      while (start < held.end && this.isDone(start)) start++;
      if (start < held.end && start < (slowest?.start ?? Infinity)) slowest = { held, start };
    }
    if (slowest === undefined) return undefined;
    slowest.held.repeats++;
    return { start: slowest.start, end: slowest.held.end, isRepeat: true };
  }
}
