/**
 * One host's copy of a cluster's jobs. A pure state machine.
 *
 * It guarantees that a job's state only moves forward, whatever is merged into it and in whatever
 * order: unfinished, failed, done, cancelled, forgotten. So copies agree without a quorum. An id is
 * remembered after its job has been forgotten, so that neither a host that was cut off nor a
 * replayed order can bring the job back.
 */
import {
  CLUSTER_ENDED_BYTES,
  CLUSTER_ENDED_JOBS,
  CLUSTER_PROGRAM_STARTS,
} from "../../wire/limits.ts";
import { type IdRange, IdSet, rangeOf } from "./id_set.ts";
import { type Contents, isJobId, type Signed, type Submission, type Verify } from "./orders.ts";

export type Ending =
  /** A program that failed has a `result` too, with its output. */
  | { type: "failed"; atMs: number; message: string; exitCode: number; result?: Contents }
  | { type: "done"; atMs: number; result: Contents }
  | { type: "cancelled"; atMs: number; order: Signed };

/** A job as hosts send and store it. */
export interface JobRecord {
  order: Signed;
  /** How often a supervisor has started it, if it is a program. */
  starts: number;
  ending?: Ending;
}

export interface Job extends JobRecord {
  submission: Submission;
}

const STAGES = ["failed", "done", "cancelled"];

/** A number that grows with each step of a job. Of two copies, the higher one is kept. */
export function versionOf({ starts, ending }: JobRecord): number {
  return ending === undefined
    ? Math.min(starts, CLUSTER_PROGRAM_STARTS)
    : CLUSTER_PROGRAM_STARTS + 1 + STAGES.indexOf(ending.type);
}

export function recordOf({ order, starts, ending }: JobRecord): JobRecord {
  return { order, starts, ending };
}

/**
 * What a host must have before it lists the job. A finished job's inputs go into its `--output`.
 */
export function contentsOf({ submission, ending }: Job): Contents[] {
  if (ending?.type === "cancelled") return [];
  return ending?.result === undefined
    ? [submission.contents]
    : [submission.contents, ending.result];
}

export function bytesOf(job: Job): number {
  return contentsOf(job).reduce((sum, { bytes }) => sum + bytes, 0);
}

/** The job that a record describes, or undefined if one of its orders is not signed. */
export function verified(record: JobRecord, verify: Verify): Job | undefined {
  const submission = verify(record.order);
  if (submission?.type !== "submit" || !isJobId(submission.id)) return undefined;
  if (record.ending?.type === "cancelled") {
    const cancel = verify(record.ending.order);
    if (cancel?.type !== "cancel" || cancel.id !== submission.id) return undefined;
  }
  return { ...recordOf(record), submission };
}

function byAge({ submission: a }: Job, { submission: b }: Job): number {
  return a.submittedAtMs - b.submittedAtMs || (a.id < b.id ? -1 : 1);
}

export class JobList {
  readonly forgotten = new IdSet();
  /** Grows with every change. */
  changes = 0;
  /** The ids that have been forgotten since this was last emptied. */
  readonly newlyForgotten: IdRange[] = [];
  private readonly jobs = new Map<string, Job>();
  private sorted: { changes: number; jobs: Job[] } | undefined;

  /** `endedEarlier` has the jobs that this host saw end before it was restarted. */
  constructor(private readonly endedEarlier = new IdSet()) {}

  /** Oldest first. */
  get all(): Job[] {
    if (this.sorted?.changes !== this.changes) {
      this.sorted = { changes: this.changes, jobs: [...this.jobs.values()].sort(byAge) };
    }
    return this.sorted.jobs;
  }

  get unfinished(): Job[] {
    return this.all.filter(({ ending }) => ending === undefined);
  }

  /** Whether the job has ended, and this host has no more than its id. */
  isGone(id: string): boolean {
    return !this.jobs.has(id) && (this.forgotten.has(id) || this.endedEarlier.has(id));
  }

  /**
   * What to give as `endedEarlier` after a restart. It leaves out jobs that other hosts have as
   * `unfinished`: the result may die with this process, and the job must then run again.
   */
  endedForGood(unfinished: Set<string>): IdSet {
    const kept = [...this.jobs].filter(([id, { ending }]) =>
      ending?.type === "cancelled" || (ending !== undefined && !unfinished.has(id))
    );
    const earlier = [...this.endedEarlier.ranges, ...this.forgotten.ranges];
    return new IdSet([...earlier, ...kept.map(([id]) => rangeOf(id))]);
  }

  get(id: string): Job | undefined {
    return this.jobs.get(id);
  }

  isNews(job: Job): boolean {
    const { id } = job.submission;
    const own = this.jobs.get(id);
    if (own !== undefined) return versionOf(job) > versionOf(own);
    return !this.forgotten.has(id) && (job.ending !== undefined || !this.endedEarlier.has(id));
  }

  merge(job: Job): void {
    if (!this.isNews(job)) return;
    this.jobs.set(job.submission.id, job);
    this.changes++;
    if (job.ending !== undefined) this.forgetOldest();
  }

  /**
   * Takes a job from this host's journal, which knows better than `endedEarlier` what it has kept.
   */
  restore(job: Job): void {
    this.jobs.set(job.submission.id, job);
    this.changes++;
  }

  /** `nowMs`, or later if need be: a host whose clock is behind must not lose its results first. */
  endTime(nowMs: number): number {
    return Math.max(nowMs, ...this.all.map(({ ending }) => (ending?.atMs ?? 0) + 1));
  }

  forget(ranges: IdRange[]): void {
    const fresh = ranges.filter((range) => this.forgotten.add(range));
    if (fresh.length === 0) return;
    for (const range of fresh) this.newlyForgotten.push(range);
    this.changes++;
    for (const id of this.jobs.keys()) if (this.forgotten.has(id)) this.jobs.delete(id);
  }

  private forgetOldest(): void {
    const ended = this.all.filter(({ ending }) => ending !== undefined)
      .sort((a, b) => b.ending!.atMs - a.ending!.atMs);
    let bytes = 0;
    const surplus = ended.filter((job, at) => {
      bytes += bytesOf(job);
      return at > 0 && (at >= CLUSTER_ENDED_JOBS || bytes > CLUSTER_ENDED_BYTES);
    });
    this.forget(surplus.map(({ submission }) => rangeOf(submission.id)));
  }
}
