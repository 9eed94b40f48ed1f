/**
 * One host's copy of a cluster's jobs. A pure state machine.
 *
 * It guarantees that copies agree without a quorum, whatever is merged into them and in whatever
 * order, because any two states of a job are ordered by `versionOf`. An id is remembered after its job
 * has been forgotten, so that neither a host that was cut off nor a replayed order can bring it back.
 */
import type { Contents } from "../../runtime/contents/contents.ts";
import { CLUSTER_ENDED_BYTES, CLUSTER_ENDED_JOBS, CLUSTER_ID_RANGES } from "../../wire/limits.ts";
import { type IdRange, IdSet, rangeOf } from "./id_set.ts";
import { isJobId, type Signed, type Submission, type Verify } from "./orders.ts";

/** What an attempt leaves behind, however it has ended: a program's output, or a pool's rows and total. */
export interface Results {
  result?: Contents;
  /** How many tasks that covers, and how many of them have failed. */
  tasks?: number;
  failedTasks?: number;
}

export type Verdict =
  & Results
  & (
    | { type: "failed"; message: string; exitCode: number }
    | { type: "done" }
    | { type: "cancelled"; order: Signed }
  );

export type Ending = Verdict & { atMs: number };

/** A job as hosts send and store it. */
export interface JobRecord {
  order: Signed;
  /** Grows when a program gets a new supervisor, and when a failure is overruled. */
  starts: number;
  ending?: Ending;
}

export interface Job extends JobRecord {
  submission: Submission;
}

const VERSIONS = new WeakMap<JobRecord, string>();

/** Of two endings of one kind, the one with the higher rank has more to show. */
export function rankOf({ result, tasks = 0 }: Results): number {
  return result === undefined ? 0 : 1 + tasks;
}

/**
 * Of two copies of a job, the one whose version sorts later is kept. Cancelled beats done, which beats
 * all else. A failure beats only the starts up to its own. Hashes settle the rest.
 */
export function versionOf(job: JobRecord): string {
  if (VERSIONS.has(job)) return VERSIONS.get(job)!;
  const { starts, ending } = job;
  const digits = (count: number): string => String(count).padStart(16, "0");
  const stage = ending?.type === "cancelled"
    ? "3"
    : ending?.type === "done"
    ? "2"
    : `1${digits(starts)}`;
  const message = ending?.type === "failed" ? ending.message : "";
  const version = ending
    ? `${stage} ${digits(rankOf(ending))} ${ending.result?.hashes} ${message}`
    : stage;
  VERSIONS.set(job, version);
  return version;
}

export function withoutResults<Kind extends Results>(whole: Kind): Kind {
  return { ...whole, result: undefined, tasks: undefined, failedTasks: undefined };
}

export function recordOf({ order, starts, ending }: JobRecord): JobRecord {
  return { order, starts, ending };
}

/** The chunks that a host keeps for a job. Its inputs stay, since they go into its rows. */
export function chunksKeptFor({ submission, ending }: Job): string[] {
  return [...submission.contents.hashes, ...ending?.result?.hashes ?? []];
}

/** The chunks that a host must have before it lists the job. */
export function chunksNeededFor(job: Job): string[] {
  return job.ending !== undefined && job.ending.result === undefined ? [] : chunksKeptFor(job);
}

export function bytesOf({ submission, ending }: Job): number {
  return submission.contents.bytes + (ending?.result?.bytes ?? 0);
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
    this.replace(job);
    if (job.ending !== undefined) this.forgetOldest();
  }

  /** Ends a job, unless it has an ending that beats this one. */
  end(job: Job, verdict: Verdict, nowMs: number): void {
    // A host whose clock is behind must not lose its results first.
    const atMs = Math.max(nowMs, ...this.all.map(({ ending }) => (ending?.atMs ?? 0) + 1));
    this.merge({ ...job, ending: { ...verdict, atMs } });
  }

  /** Lists a job whatever its version: one from this host's journal, or one that has lost a chunk. */
  replace(job: Job): void {
    this.jobs.set(job.submission.id, job);
    this.changes++;
  }

  /** Refuses these ids from now on. A job that is listed stays, since anyone can name an id. */
  refuse(ranges: IdRange[]): void {
    for (const range of ranges) {
      if (this.forgotten.size >= CLUSTER_ID_RANGES || !this.forgotten.add(range)) continue;
      this.newlyForgotten.push(range);
      this.changes++;
    }
  }

  /** Drops a job that has ended. */
  forget(id: string): void {
    this.refuse([rangeOf(id)]);
    this.jobs.delete(id);
    this.changes++;
  }

  private forgetOldest(): void {
    const ended = this.all.filter(({ ending }) => ending !== undefined)
      .sort((a, b) => b.ending!.atMs - a.ending!.atMs);
    let bytes = 0;
    const surplus = ended.filter((job, at) => {
      bytes += bytesOf(job);
      return at > 0 && (at >= CLUSTER_ENDED_JOBS || bytes > CLUSTER_ENDED_BYTES);
    });
    for (const { submission } of surplus) this.forget(submission.id);
  }
}
