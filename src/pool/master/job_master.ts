/**
 * The master of a job with a known list of tasks.
 *
 * It guarantees the same result, to the bit, whichever workers ran the tasks and however often. It
 * folds (applies `reduce` to) each task's value exactly once and in the order of the tasks, so the
 * total after the first N tasks is the same on every master. That is why a new master can carry on
 * from any other's snapshot.
 */
import type { Actor } from "../../actors/actor.ts";
import { pack, type Part, PART_HEADER_BYTES, unpack } from "../../collectives/bundle.ts";
import { statisticsOf } from "../../stats/estimates.ts";
import { clone, decode, encode } from "../../wire/codec.ts";
import { messageOf, stackOf } from "../../wire/errors.ts";
import {
  MAX_SKIPPED_TASKS,
  POOL_WINDOW_BYTES,
  POOL_WINDOW_TASKS,
  SEGMENT_BYTES,
  SNAPSHOT_BYTES_PER_MS,
  SNAPSHOT_MS,
  UNLOGGED_BYTES,
} from "../../wire/limits.ts";
import { type PageIndex, pageOf } from "../blobs/pages.ts";
import { OrderedBacklog, type TaskResult } from "./backlog.ts";
import { type ActorIo, Dispatcher, type Tally } from "./dispatcher.ts";
import { type AnyJob, lossWarning } from "../job.ts";
import { PageCache } from "./page_cache.ts";
import {
  type ActorCommand,
  type FailedTask,
  failedTimes,
  isAhead,
  type JobFacts,
  type JobOutcome,
  type JobSpec,
  type PagedName,
  type Snapshot,
  SUCCEEDED,
  THREW,
} from "../protocol.ts";
import { stateOf, toSnapshot } from "./snapshot.ts";
import { listPreview, preview, PREVIEW_ITEMS } from "../status.ts";

export interface JobMasterSetup {
  spec: JobSpec;
  facts: JobFacts;
  pages: Partial<Record<PagedName, PageIndex>>;
}

/**
 * In a job whose values are collected, they go to the node's log undecoded, and `total` holds only
 * previews of the first few.
 */
export class JobMaster extends Dispatcher<OrderedBacklog> {
  private readonly facts: JobFacts;
  private readonly caches: Partial<Record<PagedName, PageCache>> = {};
  private total: unknown;
  private isTotalChecked = false;
  /** Whether a page of an earlier run's results has been asked for, and has not come. */
  private isReadingEarlier = false;
  private hasTotal: boolean;
  private failed: FailedTask[] = [];

  /** Results that have been folded and not yet passed on for the log, and their size. */
  private segment: Part[] = [];
  private segmentBytes = 0;
  /** The size of the segments that were passed to the node and that it has not yet logged. */
  private unloggedBytes = 0;
  private isOver = false;
  private copied: Snapshot | undefined;
  private nextCopyMs = 0;

  constructor(
    actor: Actor,
    private readonly job: AnyJob,
    private readonly setup: JobMasterSetup,
    io: ActorIo,
  ) {
    super(actor, new OrderedBacklog(setup.facts.total), setup.spec, io);
    this.facts = setup.facts;
    for (const [blob, index] of Object.entries(setup.pages) as [PagedName, PageIndex][]) {
      this.caches[blob] = new PageCache(
        index,
        (page) => io.report({ type: "needPage", blob, page }),
      );
    }
    if (setup.pages.earlier) this.backlog.limit = 0;
    this.total = job.reduce === undefined ? [] : clone(job.initial);
    this.hasTotal = "initial" in job;
  }

  override execute(command: ActorCommand): void {
    if (this.isOver) return;
    if (command.type === "page") this.caches[command.blob]!.receive(command.page, command.bytes);
    if (command.type === "logged") this.unloggedBytes -= command.bytes;
    if (command.type === "lead" && command.snapshot !== undefined) this.adopt(command.snapshot);
    if (!this.isOver) super.execute(command);
  }

  override tick(): void {
    super.tick();
    if (this.isLeading && this.io.now() >= this.nextCopyMs) this.takeSnapshot();
  }

  protected override get isBackedUp(): boolean {
    return this.unloggedBytes > UNLOGGED_BYTES;
  }

  protected readInputs(start: number, end: number, deliver: (inputs?: Uint8Array) => void): void {
    if (this.caches.inputs === undefined) deliver();
    else this.caches.inputs.read(start, end, deliver);
  }

  protected tally(): Tally {
    const { total, job, backlog: { folded, buffered } } = this;
    const counts = { folded, done: folded + buffered.size, total: this.facts.total };
    if (this.facts.isCollected) return { ...counts, preview: listPreview(total as string[]) };
    return { ...counts, preview: preview(total), ...job.reduce && statisticsOf(total) };
  }

  protected advance(): void {
    const { backlog } = this;
    this.guardFold(() => {
      for (let result; !this.isOver && (result = backlog.buffered.get(backlog.folded));) {
        // A task fails the job only when the fold reaches it, since `until` may end the job sooner.
        if ("message" in result && !this.facts.skipsFailures) {
          this.takeSnapshot();
          return this.fail(`Task ${backlog.folded} ${failedTimes(result)}`);
        }
        this.add(backlog.folded, backlog.next()!);
        if (!this.isOver && this.isEnough()) this.finish();
      }
      if (backlog.folded >= backlog.total) this.finish();
    });
    if (!this.isOver) this.readEarlier();
  }

  private guardFold(fold: () => void): void {
    try {
      fold();
    } catch (error) {
      const index = this.backlog.folded - 1;
      this.fail(`The job's "reduce" or "until" threw at task ${index}: ${stackOf(error)}`);
    }
  }

  private isEnough(): boolean {
    const isEnough: unknown = this.job.until?.(
      this.total,
      this.backlog.folded,
      this.setup.spec.args,
    );
    if (isEnough instanceof Promise) throw new TypeError(`"until" must not be async`);
    return Boolean(isEnough);
  }

  /**
   * When failed tasks are retried, takes the next page of the earlier run's values as results. No
   * task is handed out before its page has been read.
   */
  private readEarlier(): void {
    const { backlog, setup: { pages: { earlier } } } = this;
    if (earlier === undefined || this.isReadingEarlier || this.isBackedUp) return;
    const start = backlog.limit = Math.max(backlog.limit, backlog.folded);
    if (start >= earlier.starts.at(-1)!) return void (backlog.limit = Infinity);
    const [oldest, page] = [pageOf(earlier, backlog.folded), pageOf(earlier, start)];
    const bufferedBytes = earlier.offsets[page] - earlier.offsets[oldest];
    if (start - backlog.folded >= POOL_WINDOW_TASKS || bufferedBytes >= POOL_WINDOW_BYTES) return;
    this.isReadingEarlier = true;
    this.caches.earlier!.read(start, earlier.starts[page + 1], (bundle) => {
      unpack(bundle).forEach((part, at) =>
        part.to === SUCCEEDED && backlog.record(start + at, part)
      );
      [backlog.limit, this.isReadingEarlier] = [earlier.starts[page + 1], false];
    });
  }

  /** Gives the node a snapshot, if a task has been finished since the last. */
  private takeSnapshot(): void {
    const { folded, buffered } = this.backlog;
    if (!isAhead({ folded, done: folded + buffered.size }, this.copied)) return;
    this.flushSegment();
    // Failures are left out, so that another master, or a later run, tries those tasks afresh.
    const parts = [...buffered].flatMap(([index, result]) =>
      "message" in result ? [] : [{ ...result, from: index - folded, to: 0 }]
    );
    const finished = [...this.checkpoints.byTask.keys()].filter((index) =>
      "bytes" in (buffered.get(index) ?? {})
    );
    this.checkpoints.prune({ folded, finished });
    const { total, hasTotal, failed } = this;
    this.guard(() => {
      const state = { total, hasTotal, failed, window: pack(parts), isOver: false };
      const snapshot = this.copied = {
        ...toSnapshot(folded, folded + buffered.size, state),
        finished,
      };
      this.nextCopyMs = this.io.now() +
        Math.max(SNAPSHOT_MS, snapshot.bytes.length / SNAPSHOT_BYTES_PER_MS);
      this.io.report({ type: "snapshot", snapshot });
    });
  }

  /** Takes over another master's snapshot, as far as it is ahead of this one's own state. */
  private adopt(snapshot: Snapshot): void {
    const { backlog } = this;
    const state = stateOf(snapshot);
    this.flushSegment();
    if (snapshot.folded > backlog.folded || state.isOver) {
      ({ total: this.total, hasTotal: this.hasTotal, failed: this.failed } = state);
      backlog.skipTo(snapshot.folded);
      // A journal may be resumed with more tasks, or with another `until`.
      this.guardFold(() => (state.isOver || this.isEnough()) && this.finish());
    }
    for (const part of unpack(state.window)) backlog.record(snapshot.folded + part.from, part);
  }

  private add(index: number, result: TaskResult): void {
    const { job, facts } = this;
    const hasFailed = "message" in result;
    if (hasFailed && this.failed.push({ index, message: result.message }) > MAX_SKIPPED_TASKS) {
      return this.fail(
        `More than ${MAX_SKIPPED_TASKS} tasks have failed. The last: ${result.message}`,
      );
    }
    if (facts.isLogged) this.log(result);
    if (facts.isCollected && (this.total as string[]).length > PREVIEW_ITEMS) return;
    const value = hasFailed ? undefined : decode(result.format, result.bytes);
    if (job.reduce === undefined) {
      return void (this.total as unknown[]).push(facts.isCollected ? preview(value, 1) : value);
    }
    if (hasFailed) return;
    const isFolded = this.hasTotal;
    this.total = isFolded ? job.reduce(this.total, value) : value;
    this.hasTotal = true;
    if (this.total instanceof Promise) throw new TypeError(`"reduce" must not be async`);
    if (!isFolded || this.isTotalChecked) return;
    this.isTotalChecked = true;
    const text = lossWarning("the total", this.total);
    if (text !== undefined) this.io.report({ type: "warning", text });
  }

  private log(result: TaskResult): void {
    const hasFailed = "message" in result;
    const { format, bytes } = hasFailed ? encode(result.message) : result;
    this.segment.push({ from: 0, to: hasFailed ? THREW : SUCCEEDED, format, bytes });
    if ((this.segmentBytes += PART_HEADER_BYTES + bytes.length) >= SEGMENT_BYTES) {
      this.flushSegment();
    }
  }

  /** Call before each snapshot and outcome, so that the node's log has all the tasks they count. */
  private flushSegment(): void {
    const { length: count } = this.segment;
    if (count === 0) return;
    const segment = { start: this.backlog.folded - count, count, bundle: pack(this.segment) };
    this.unloggedBytes += segment.bundle.length;
    [this.segment, this.segmentBytes] = [[], 0];
    this.io.report({ type: "segment", segment });
  }

  private finish(): void {
    if (this.isOver) return;
    this.flushSegment();
    const { total: result, failed, backlog } = this;
    this.guard(() => this.end({ status: "done", result, tasks: backlog.folded, failed }));
  }

  private guard(sendTotal: () => void): void {
    try {
      sendTotal();
    } catch (error) {
      this.fail(`The total is unusable. ${messageOf(error).replace("data.report.outcome.", "")}`);
    }
  }

  private fail(message: string): void {
    this.end({ status: "failed", message, exitCode: 1 });
  }

  private end(outcome: JobOutcome): void {
    if (!this.isOver) this.io.report({ type: "outcome", outcome });
    this.isOver = true;
    this.isLeading = false;
  }
}
