/**
 * The master of a job with a known list of tasks.
 *
 * It guarantees the same result, to the bit, whichever workers ran the tasks and however often. It
 * folds (applies `reduce` to) each task's value exactly once and in the order of the tasks, so the
 * total after the first N tasks is the same on every master. That is why a new master can carry on
 * from any other's snapshot.
 */
import type { Actor } from "../../actors/actor.ts";
import { pack, type Part, PART_HEADER_BYTES, skipParts, unpack } from "../../collectives/bundle.ts";
import { type Statistics, statisticsOf } from "../../stats/estimates.ts";
import { clone, decode, encode } from "../../wire/codec.ts";
import { messageOf, stackOf } from "../../wire/errors.ts";
import {
  MAX_SKIPPED_TASKS,
  SEGMENT_BYTES,
  SNAPSHOT_BYTES_PER_MS,
  SNAPSHOT_MS,
  TASK_TRIES,
  UNLOGGED_BYTES,
} from "../../wire/limits.ts";
import { type ActorIo, Dispatcher } from "./dispatcher.ts";
import type { AnyJob } from "../job.ts";
import { type TaskResult, TaskScheduler } from "./task_scheduler.ts";
import {
  type ActorCommand,
  type FailedTask,
  isAhead,
  type JobFacts,
  type JobOutcome,
  type Snapshot,
  SUCCEEDED,
  THREW,
} from "../protocol.ts";
import { stateOf, toSnapshot } from "./snapshot.ts";
import { listPreview, preview, PREVIEW_ITEMS } from "../status.ts";

/** The master keeps the offset of every 64th input, and scans from there to find the others. */
const INPUT_STRIDE = 64;

/**
 * In a job with a result log, the values go to the node undecoded, and `total` holds only previews
 * of the first few.
 */
export class JobMaster extends Dispatcher {
  private total: unknown;
  private hasTotal: boolean;
  private failed: FailedTask[] = [];
  private readonly inputOffsets = [0];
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
    private readonly args: string[],
    private readonly facts: JobFacts,
    private readonly inputs: Uint8Array | undefined,
    io: ActorIo,
  ) {
    super(actor, new TaskScheduler(facts.total), io);
    this.total = job.reduce === undefined ? [] : clone(job.initial);
    this.hasTotal = "initial" in job;
  }

  override execute(command: ActorCommand): void {
    if (this.isOver) return;
    if (command.type === "logged") this.unloggedBytes -= command.bytes;
    if (command.type === "lead" && command.snapshot !== undefined) this.adopt(command.snapshot);
    if (!this.isOver) super.execute(command);
  }

  override tick(): void {
    super.tick();
    const { folded, buffered } = this.scheduler;
    const nowMs = this.io.now();
    const done = folded + buffered.size;
    const isDue = nowMs >= this.nextCopyMs && isAhead({ folded, done }, this.copied);
    if (!this.isLeading || !isDue) return;
    this.flushSegment();
    // Failures are left out, so that another master, or a later run, tries those tasks afresh.
    const parts = [...buffered].flatMap(([index, result]) =>
      "message" in result ? [] : [{ ...result, from: index - folded, to: 0 }]
    );
    const { total, hasTotal, failed } = this;
    this.guard(() => {
      const state = { total, hasTotal, failed, window: pack(parts), isOver: false };
      const snapshot = this.copied = toSnapshot(folded, done, state);
      this.nextCopyMs = nowMs +
        Math.max(SNAPSHOT_MS, snapshot.bytes.length / SNAPSHOT_BYTES_PER_MS);
      this.io.report({ type: "snapshot", snapshot });
    });
  }

  protected override get isBackedUp(): boolean {
    return this.unloggedBytes > UNLOGGED_BYTES;
  }

  protected inputsOf(start: number, end: number): Uint8Array | undefined {
    const { inputs, inputOffsets: offsets } = this;
    if (inputs === undefined) return undefined;
    const stride = Math.floor(start / INPUT_STRIDE);
    while (offsets.length <= stride) offsets.push(skipParts(inputs, offsets.at(-1)!, INPUT_STRIDE));
    const offset = skipParts(inputs, offsets[stride], start % INPUT_STRIDE);
    return inputs.subarray(offset, skipParts(inputs, offset, end - start));
  }

  protected describeTotal(): Statistics & { preview: string } {
    const { total, job } = this;
    if (this.facts.isLogged) return { preview: listPreview(total as string[]) };
    return { preview: preview(total), ...job.reduce && statisticsOf(total) };
  }

  protected advance(): void {
    const { scheduler, job } = this;
    try {
      for (let result; !this.isOver && (result = scheduler.next());) {
        this.add(scheduler.folded - 1, result);
        const isEnough: unknown = !this.isOver &&
          job.until?.(this.total, scheduler.folded, this.args);
        if (isEnough instanceof Promise) throw new TypeError(`"until" must not be async`);
        if (isEnough) this.finish();
      }
      if (scheduler.folded >= scheduler.taskCount) this.finish();
    } catch (error) {
      this.fail(
        `The job's "reduce" or "until" threw at task ${scheduler.folded - 1}: ${stackOf(error)}`,
      );
    }
  }

  /** Takes over another master's snapshot, as far as it is ahead of this one's own state. */
  private adopt(snapshot: Snapshot): void {
    const { scheduler } = this;
    const state = stateOf(snapshot);
    this.flushSegment();
    if (snapshot.folded > scheduler.folded || state.isOver) {
      ({ total: this.total, hasTotal: this.hasTotal, failed: this.failed } = state);
      scheduler.skipTo(snapshot.folded);
    }
    for (const part of unpack(state.window)) scheduler.record(snapshot.folded + part.from, part);
    if (state.isOver) this.finish();
  }

  /** A task fails the job only when the fold reaches it, since `until` may end the job sooner. */
  private add(index: number, result: TaskResult): void {
    const { job } = this;
    if ("message" in result) {
      const { message } = result;
      if (job.onError !== "skip") {
        return this.fail(`Task ${index} failed ${TASK_TRIES} times. ${message}`);
      }
      if (this.failed.push({ index, message }) > MAX_SKIPPED_TASKS) {
        return this.fail(`More than ${MAX_SKIPPED_TASKS} tasks have failed. The last: ${message}`);
      }
    }
    if (this.facts.isLogged) return this.log(result);
    if ("message" in result) {
      if (job.reduce === undefined) (this.total as unknown[]).push(undefined);
      return;
    }
    const value = decode(result.format, result.bytes);
    if (job.reduce === undefined) (this.total as unknown[]).push(value);
    else this.total = this.hasTotal ? job.reduce(this.total, value) : value;
    this.hasTotal = true;
    if (this.total instanceof Promise) throw new TypeError(`"reduce" must not be async`);
  }

  private log(result: TaskResult): void {
    const hasFailed = "message" in result;
    const { format, bytes } = hasFailed ? encode(result.message) : result;
    const previews = this.total as string[];
    if (previews.length <= PREVIEW_ITEMS) {
      previews.push(preview(hasFailed ? undefined : decode(format, bytes), 1));
    }
    this.segment.push({ from: 0, to: hasFailed ? THREW : SUCCEEDED, format, bytes });
    if ((this.segmentBytes += PART_HEADER_BYTES + bytes.length) >= SEGMENT_BYTES) {
      this.flushSegment();
    }
  }

  /** Call before each snapshot and outcome, so that the node's log has all the tasks they count. */
  private flushSegment(): void {
    const { length: count } = this.segment;
    if (count === 0) return;
    const segment = { start: this.scheduler.folded - count, count, bundle: pack(this.segment) };
    this.unloggedBytes += segment.bundle.length;
    [this.segment, this.segmentBytes] = [[], 0];
    this.io.report({ type: "segment", segment });
  }

  private finish(): void {
    if (this.isOver) return;
    this.flushSegment();
    const { total: result, failed, scheduler } = this;
    this.guard(() => this.end({ status: "done", result, tasks: scheduler.folded, failed }));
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
