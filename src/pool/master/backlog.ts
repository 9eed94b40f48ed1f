/** Which of a pool's tasks remain to be done, and what becomes of their results. Pure. */
import type { Part } from "../../collectives/bundle.ts";
import type { Payload } from "../../wire/codec.ts";
import { POOL_WINDOW_BYTES, POOL_WINDOW_TASKS } from "../../wire/limits.ts";
import type { Failure } from "../protocol.ts";

/** A task's value, or why it has failed for good. */
export type TaskResult = Payload | Failure;

export interface Range {
  start: number;
  end: number;
}

/** How large results are at present, and how many workers ask for tasks. */
export interface Demand {
  resultBytes: number;
  workers: number;
}

export interface Backlog {
  /** How many tasks have never been handed out. */
  readonly unleased: number;
  isDone(index: number): boolean;
  /** Up to `size` consecutive tasks that have never been handed out. */
  take(size: number, demand: Demand): Range | undefined;
  /** Keeps a result, unless the task has one already. */
  record(index: number, result: TaskResult): void;
}

/**
 * The tasks of a job. Results leave through `next` in the order of the tasks. No task is handed out
 * beyond a fixed distance from the last result that has left, which bounds those that wait.
 */
export class OrderedBacklog implements Backlog {
  /** How many results have left through `next`. */
  folded = 0;
  /** Results that wait for those of earlier tasks. */
  readonly buffered = new Map<number, TaskResult>();
  /** No task from here on may be handed out yet. */
  limit = Infinity;
  /** No task from here on has been handed out. */
  private nextUnleased = 0;

  constructor(readonly total: number) {}

  get unleased(): number {
    return this.total - this.nextUnleased;
  }

  /** How many tasks have a result. */
  get done(): number {
    return this.folded + this.buffered.size;
  }

  /**
   * The buffered values for a snapshot, each with its distance from task `start` in `from`. Failures
   * are left out, so that another master, or a later run, tries those tasks afresh.
   */
  waitingValues(start = this.folded): Part[] {
    return [...this.buffered].flatMap(([index, result]) =>
      "message" in result ? [] : [{ ...result, from: index - start, to: 0 }]
    );
  }

  isDone(index: number): boolean {
    return index < this.folded || this.buffered.has(index);
  }

  take(size: number, { resultBytes, workers }: Demand): Range | undefined {
    const fitting = Math.max(Math.floor(POOL_WINDOW_BYTES / resultBytes), workers);
    const limit = Math.min(
      this.total,
      this.limit,
      this.folded + Math.min(POOL_WINDOW_TASKS, fitting),
    );
    this.nextUnleased = Math.max(this.nextUnleased, this.folded);
    while (this.nextUnleased < limit && this.isDone(this.nextUnleased)) this.nextUnleased++;
    const start = this.nextUnleased;
    while (this.nextUnleased < Math.min(limit, start + size) && !this.isDone(this.nextUnleased)) {
      this.nextUnleased++;
    }
    return this.nextUnleased > start ? { start, end: this.nextUnleased } : undefined;
  }

  record(index: number, result: TaskResult): void {
    if (!this.isDone(index)) this.buffered.set(index, result);
  }

  /** Takes over a longer prefix that another master has folded. */
  skipTo(folded: number): void {
    for (const index of this.buffered.keys()) if (index < folded) this.buffered.delete(index);
    this.folded = Math.max(this.folded, folded);
  }

  /** The result that extends the folded prefix, if it has come. */
  next(): TaskResult | undefined {
    const result = this.buffered.get(this.folded);
    if (result !== undefined) this.buffered.delete(this.folded++);
    return result;
  }
}
