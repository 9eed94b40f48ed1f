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
import { statisticsOf } from "../../stats/statistics.ts";
import type { Statistics } from "../../stats/estimates.ts";
import { clone, decode, encode, type Payload } from "../../wire/codec.ts";
import { messageOf, stackOf } from "../../wire/errors.ts";
import {
  LONG_RESULT_BYTES,
  MAX_SKIPPED_TASKS,
  POOL_WINDOW_BYTES,
  POOL_WINDOW_TASKS,
  SEGMENT_BYTES,
  SNAPSHOT_BYTES_PER_MS,
  SNAPSHOT_MS,
  UNLOGGED_BYTES,
} from "../../wire/limits.ts";
import { type PageIndex, pageOf } from "../blobs/pages.ts";
import { type Backlog, OrderedBacklog, type TaskResult } from "./backlog.ts";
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
  SPOOLED,
  SUCCEEDED,
  THREW,
} from "../protocol.ts";
import { stateOf, toSnapshot } from "./snapshot.ts";
import { Repeats } from "../study/repeats.ts";
import { rowOf, taskCount } from "../study/study.ts";
import { listPreview, preview, PREVIEW_ITEMS } from "../status.ts";

export interface JobMasterSetup {
  spec: JobSpec;
  facts: JobFacts;
  pages: Partial<Record<PagedName, PageIndex>>;
}

/** Statistics may take this share of the master's time. Those of long chains are slow. */
const STATISTICS_SHARE = 0.05;

function isLongResult({ format, bytes }: Payload): boolean {
  return format === SPOOLED || bytes.length > LONG_RESULT_BYTES;
}

/**
 * In a job whose values are collected, they go to the node's log undecoded, and `total` holds only
 * previews of the first few.
 */
export class JobMaster extends Dispatcher<Backlog> {
  /** The values to fold: the tasks', or in a study the rows'. There, `repeats` has the tasks. */
  private readonly results: OrderedBacklog;
  private readonly repeats: Repeats | undefined;
  private readonly job: Pick<AnyJob, "reduce" | "until" | "initial">;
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
  private statistics = { folded: -1, nextMs: 0, found: {} as Statistics };

  constructor(
    actor: Actor,
    job: AnyJob,
    private readonly setup: JobMasterSetup,
    io: ActorIo,
  ) {
    const results = new OrderedBacklog(setup.facts.total);
    const warn = (text: string): void => io.report({ type: "warning", text });
    const repeats = setup.spec.study && new Repeats(results, setup.spec, warn);
    super(actor, repeats ?? results, setup.spec, io);
    this.results = results;
    this.repeats = repeats;
    this.job = repeats ? {} : job;
    this.facts = setup.facts;
    for (const [blob, index] of Object.entries(setup.pages) as [PagedName, PageIndex][]) {
      this.caches[blob] = new PageCache(
        index,
        (page) => io.report({ type: "needPage", blob, page }),
      );
    }
    if (setup.pages.earlier) this.results.limit = 0;
    this.total = this.job.reduce === undefined ? [] : clone(job.initial);
    this.hasTotal = "initial" in this.job;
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
    else if (this.repeats) this.caches.inputs.read(rowOf(start), rowOf(start) + 1, deliver);
    else this.caches.inputs.read(start, end, deliver);
  }

  protected tally(): Tally {
    const { total, job, repeats, facts, results: { folded, done } } = this;
    const shown = facts.isCollected ? listPreview(total as string[]) : preview(total);
    if (repeats === undefined) {
      return { folded, done, total: facts.total, preview: shown, ...job.reduce && this.figures() };
    }
    const { row, tally } = repeats.first ?? {};
    const { estimates } = statisticsOf(Object.fromEntries(tally?.numbers ?? []));
    for (const estimate of estimates ?? []) {
      estimate.name += facts.total > 1 ? ` of row ${row}` : "";
    }
    return {
      folded,
      done: repeats.done,
      total: taskCount(facts.total, this.setup.spec.study),
      rows: { done, total: facts.total },
      preview: shown,
      ...estimates && { estimates },
    };
  }

  /** The statistics of the total, or of a recent one. */
  private figures(): Statistics {
    const { folded } = this.results;
    const startMs = this.io.now();
    if (folded !== this.statistics.folded && startMs >= this.statistics.nextMs) {
      const found = statisticsOf(this.total);
      const nextMs = startMs + (this.io.now() - startMs) / STATISTICS_SHARE;
      this.statistics = { folded, nextMs, found };
    }
    return this.statistics.found;
  }

  protected advance(): void {
    const { results, repeats } = this;
    if (repeats?.mistake) {
      return this.end({ status: "failed", message: repeats.mistake, exitCode: 2 });
    }
    this.guardFold(() => {
      for (let result; !this.isOver && (result = results.buffered.get(results.folded));) {
        // A task fails the job only when the fold reaches it, since `until` may end the job sooner.
        if ("message" in result && !this.facts.skipsFailures) {
          this.takeSnapshot();
          return this.fail(`${repeats ? "Row" : "Task"} ${results.folded} ${failedTimes(result)}`);
        }
        this.add(results.folded, results.next()!);
        if (!this.isOver && this.isEnough()) this.finish();
      }
      if (results.folded >= results.total) this.finish();
    });
    if (!this.isOver) this.readEarlier();
  }

  private guardFold(fold: () => void): void {
    try {
      fold();
    } catch (error) {
      const index = this.results.folded - 1;
      this.fail(`The job's "reduce" or "until" threw at task ${index}: ${stackOf(error)}`);
    }
  }

  private isEnough(): boolean {
    const isEnough: unknown = this.job.until?.(
      this.total,
      this.results.folded,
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
    const { results, setup: { pages: { earlier } } } = this;
    if (earlier === undefined || this.isReadingEarlier || this.isBackedUp) return;
    const start = results.limit = Math.max(results.limit, results.folded);
    if (start >= earlier.starts.at(-1)!) return void (results.limit = Infinity);
    const [oldest, page] = [pageOf(earlier, results.folded), pageOf(earlier, start)];
    const bufferedBytes = earlier.offsets[page] - earlier.offsets[oldest];
    if (start - results.folded >= POOL_WINDOW_TASKS || bufferedBytes >= POOL_WINDOW_BYTES) return;
    this.isReadingEarlier = true;
    this.caches.earlier!.read(start, earlier.starts[page + 1], (bundle) => {
      unpack(bundle).forEach((part, at) =>
        part.to === SUCCEEDED && results.record(start + at, part)
      );
      [results.limit, this.isReadingEarlier] = [earlier.starts[page + 1], false];
    });
  }

  /** Gives the node a snapshot, if a task has been finished since the last. */
  private takeSnapshot(): void {
    const { results, repeats, results: { folded, buffered } } = this;
    const done = repeats?.received ?? results.done;
    if (!isAhead({ folded, done }, this.copied)) return;
    this.flushSegment();
    const finished = [...this.checkpoints.byTask.keys()].filter((index) =>
      repeats?.isDone(index) ?? "bytes" in (buffered.get(index) ?? {})
    );
    this.checkpoints.prune({ folded, finished });
    const { total, hasTotal, failed } = this;
    this.guard(() => {
      const window = pack(results.waitingValues().filter(({ format }) => format !== SPOOLED));
      const state = { total, hasTotal, failed, window, isOver: false };
      const snapshot = this.copied = {
        ...toSnapshot(folded, done, { ...state, ...repeats && { repeats: repeats.save() } }),
        finished,
      };
      this.nextCopyMs = this.io.now() +
        Math.max(SNAPSHOT_MS, snapshot.bytes.length / SNAPSHOT_BYTES_PER_MS);
      this.io.report({ type: "snapshot", snapshot });
    });
  }

  /** Takes over another master's snapshot, as far as it is ahead of this one's own state. */
  private adopt(snapshot: Snapshot): void {
    const { results } = this;
    const state = stateOf(snapshot);
    this.flushSegment();
    if (snapshot.folded > results.folded || state.isOver) {
      ({ total: this.total, hasTotal: this.hasTotal, failed: this.failed } = state);
      results.skipTo(snapshot.folded);
      // A journal may be resumed with more tasks, or with another `until`.
      this.guardFold(() => (state.isOver || this.isEnough()) && this.finish());
    }
    for (const part of unpack(state.window)) results.record(snapshot.folded + part.from, part);
    if (state.repeats !== undefined) this.repeats?.adopt(state.repeats);
  }

  private add(index: number, result: TaskResult): void {
    const { job, facts } = this;
    const hasFailed = "message" in result;
    if (hasFailed && this.failed.push({ index, message: result.message }) > MAX_SKIPPED_TASKS) {
      return this.fail(
        `More than ${MAX_SKIPPED_TASKS} tasks have failed. The last: ${result.message}`,
      );
    }
    if (facts.isLogged) this.log(index, result);
    if (facts.isCollected && (this.total as string[]).length > PREVIEW_ITEMS) return;
    const isLong = !hasFailed && facts.isCollected && isLongResult(result);
    // A preview is not worth a copy of a long value.
    const value = hasFailed ? undefined : isLong ? "…" : decode(result.format, result.bytes);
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

  private log(index: number, result: TaskResult): void {
    const hasFailed = "message" in result;
    const { format, bytes } = hasFailed ? encode(result.message) : result;
    if (isLongResult({ format, bytes })) this.flushSegment(index);
    if (format === SPOOLED) {
      return this.io.report({ type: "longResult", index, hash: new TextDecoder().decode(bytes) });
    }
    this.segment.push({ from: 0, to: hasFailed ? THREW : SUCCEEDED, format, bytes });
    if ((this.segmentBytes += PART_HEADER_BYTES + bytes.length) >= SEGMENT_BYTES) {
      this.flushSegment();
    }
  }

  /** Call before each snapshot and outcome, so that the node's log has all the tasks they count. */
  private flushSegment(end = this.results.folded): void {
    const { length: count } = this.segment;
    if (count === 0) return;
    const segment = { start: end - count, count, bundle: pack(this.segment) };
    this.unloggedBytes += segment.bundle.length;
    [this.segment, this.segmentBytes] = [[], 0];
    this.io.report({ type: "segment", segment });
  }

  private finish(): void {
    if (this.isOver) return;
    this.flushSegment();
    const { total: result, failed, results } = this;
    this.guard(() => this.end({ status: "done", result, tasks: results.folded, failed }));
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
