/**
 * The actor that runs tasks, one at a time.
 *
 * When the master changes, it finishes the running task, sends the new master the results that it
 * has, and drops the rest of its leases. Only then does it say that it is ready, so it never works
 * on two masters' leases at once.
 */
import type { Actor } from "../../actors/actor.ts";
import { listen, post } from "../../actors/posting.ts";
import { type Part, unpack, valueOf } from "../../collectives/bundle.ts";
import { PIECE_BYTES } from "../../runtime/storage/storage.ts";
import { encode, type Payload } from "../../wire/codec.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { lossWarning } from "../job.ts";
import { batchMsOf, isTimedByNode } from "../kinds.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import {
  type ActorCommand,
  type Failure,
  type Host,
  type JobSpec,
  POOL_CONTEXT,
  SPOOLED,
  SUCCEEDED,
  THREW,
  type ToMaster,
  type ToWorker,
} from "../protocol.ts";
import { repeatOf, rowOf } from "../study/study.ts";
import { describeFailure, packThrown } from "../thrown.ts";
import { BatchWriter, RESUMED } from "./result_batch.ts";
import { type Runner, type Task, TaskTry, type TryHost } from "./runner.ts";
import { SpooledValue } from "./spooled_value.ts";

export interface WorkerSetup {
  spec: JobSpec;
  host: Host;
  /** The memory of a `WatchedBuffer`, if the node watches one. */
  watched?: ArrayBufferLike;
  /** Present if tasks can start processes, and those are to end with their try. */
  children?: TaskChildren;
  /** Whether an exception shows that this host cannot run the job, rather than that the task is bad. */
  disqualifies(error: unknown): boolean;
}

type LeaseMessage = ToWorker & { type: "lease" };

/** A lease that runs this many times as long as was expected is reported in parts. */
const REPORT_BATCHES = 4;
const MAX_MESSAGE_LENGTH = 3000;
const PASSED_OVER: Part = { from: 0, to: THREW, ...encode({ message: "Cancelled" }) };

export class TaskWorker implements TryHost {
  private work = Promise.resolve();
  private master: ActorId | undefined;
  /** Counts the masters that it has followed. A lease is void once this changes. */
  private epoch = 0;
  /** The master has taken back what is left of the leases up to this one. */
  private recalledUpTo = 0;
  private isLeaving = false;
  private readonly left = new AbortController();
  readonly leaving: AbortSignal = this.left.signal;
  private stop = new AbortController();
  private running: TaskTry | undefined;
  /** The lease that is being run, and its inputs unless those are the indexes. */
  private present: { lease: LeaseMessage; parts: Part[] | undefined } | undefined;
  /** Called when the master has taken a piece of a long value, or has been replaced. */
  private mayGoOn: (() => void) | undefined;
  private readonly cancelled = new Set<number>();
  private readonly batch: BatchWriter;
  /** Only the first value is checked for parts that would be lost. */
  private isValueChecked = false;

  constructor(
    readonly actor: Actor,
    private readonly runner: Runner,
    private readonly setup: WorkerSetup,
    readonly io: ActorIo,
  ) {
    this.batch = new BatchWriter(setup.watched);
  }

  start(): void {
    this.actor.listeners.add((event) => {
      if (event.type !== "leave") return;
      this.leave();
      // A task that saves checkpoints is aborted only once it has saved one more.
      if (!this.running?.isAwaited) this.stop.abort();
    });
    listen(this.actor, POOL_CONTEXT, (value, from) => {
      const message = value as ToWorker;
      const { epoch } = this;
      if (from !== this.master) return;
      if (message.type === "lease") this.work = this.work.then(() => this.run(message, epoch));
      else if (message.type === "spooled") this.mayGoOn?.();
      else if (message.type === "recall") this.recalledUpTo = message.lease;
      else if (message.index === this.running?.id) this.stop.abort();
      else this.cancelled.add(message.index);
    });
  }

  execute(command: ActorCommand): void {
    const isCopy = command.type === "dismissCopy" && this.present?.lease.isCopy;
    if (command.type === "dismiss" || isCopy) {
      this.leave();
      if (isCopy) this.stop.abort();
      this.work = this.work.then(() => this.io.report({ type: "dismissed" }));
    }
    if (command.type !== "follow") return;
    [this.master, this.recalledUpTo] = [command.master, 0];
    this.cancelled.clear();
    this.mayGoOn?.();
    // Results of the running task may come before "ready", and the master must know whose they are.
    this.sendToMaster({ type: "hello", host: this.setup.host });
    const epoch = ++this.epoch;
    this.work = this.work.then(() => {
      if (epoch === this.epoch) this.sendToMaster({ type: "ready", host: this.setup.host });
    });
  }

  *following(): Generator<Task> {
    const { end, checkpoints } = this.present!.lease;
    for (let id = this.running!.id + 1; id < end; id++) {
      const isResumed = checkpoints?.some(({ index }) => index === id);
      if (isResumed || this.isPassedOver(id)) return;
      yield this.taskAt(id);
    }
  }

  private leave(): void {
    this.isLeaving = true;
    this.left.abort();
  }

  private sendToMaster(message: ToMaster): Promise<void> {
    return post(this.actor, POOL_CONTEXT, this.master!, message);
  }

  private async run(lease: LeaseMessage, epoch: number): Promise<void> {
    const { io, batch } = this;
    const { id, start, end, inputs, checkpoints } = lease;
    const isTimed = isTimedByNode(this.setup.spec);
    const reportMs = REPORT_BATCHES * batchMsOf(this.setup.spec);
    this.present = { lease, parts: inputs && unpack(inputs) };
    const isValid = (): boolean =>
      epoch === this.epoch && id > this.recalledUpTo && !this.isLeaving;
    let sinceMs = io.now();
    for (let index = start, nowMs = sinceMs; index < end && isValid(); index++) {
      if (batch.count === 0) batch.begin(id, index);
      if (this.isPassedOver(index)) batch.add(PASSED_OVER);
      else {
        if (isTimed) io.report({ type: "running", isRunning: true });
        const saved = checkpoints?.find((checkpoint) => checkpoint.index === index);
        this.running = new TaskTry(index, saved, !lease.isCheck, nowMs, this, this.stop);
        let result: Part;
        try {
          let value = this.runner.run(this.taskAt(index), this.running);
          if (typeof (value as Promise<unknown>)?.then === "function") value = await value;
          const { format, bytes } = value instanceof SpooledValue
            ? await this.sendInPieces(value)
            : this.encodeChecked(value);
          result = { from: saved ? RESUMED : 0, to: SUCCEEDED, format, bytes };
        } catch (error) {
          result = this.failure(error);
        }
        if (!this.endTry()) batch.add(result);
        else if (!this.isLeaving) batch.add(PASSED_OVER);
      }
      nowMs = io.now();
      if (index + 1 < end && isValid() && nowMs - sinceMs < reportMs && !batch.isFull) continue;
      if (isTimed) io.report({ type: "running", isRunning: false });
      // The master may have recalled the rest, or been replaced, during a long task.
      if (nowMs - sinceMs >= reportMs) this.actor.endpoint.poll();
      await this.sendToMaster(batch.take(epoch === this.epoch ? id : 0, nowMs - sinceMs));
      nowMs = sinceMs = io.now();
    }
    this.present = undefined;
    for (const index of this.cancelled) if (index < end) this.cancelled.delete(index);
  }

  /** The repeats of a lease share one input. */
  private inputOf(id: number): Part | undefined {
    const { lease, parts } = this.present!;
    return parts?.[this.setup.spec.study ? 0 : id - lease.start];
  }

  private isPassedOver(id: number): boolean {
    return this.inputOf(id)?.to === THREW || (this.cancelled.size > 0 && this.cancelled.has(id));
  }

  private taskAt(id: number): Task {
    const part = this.inputOf(id);
    if (this.setup.spec.study === undefined) {
      return { id, index: id, repeat: 0, input: part ? valueOf(part) : id };
    }
    // Each repeat gets a copy of the input, since a task may change it.
    const input = part ? valueOf({ ...part, bytes: new Uint8Array(part.bytes) }) : rowOf(id);
    return { id, index: rowOf(id), repeat: repeatOf(id), input };
  }

  /** Returns whether the try was aborted. */
  private endTry(): boolean {
    const { aborted } = this.stop.signal;
    this.running!.end();
    this.running = undefined;
    this.setup.children?.endTry();
    if (aborted) this.stop = new AbortController();
    return aborted;
  }

  private failure(error: unknown): Part {
    if (this.setup.disqualifies(error)) {
      this.leave();
      this.stop.abort();
    }
    const failure: Failure = { message: describeFailure(error).slice(0, MAX_MESSAGE_LENGTH) };
    if (this.setup.spec.isOpen) failure.thrown = packThrown(error);
    return { from: 0, to: THREW, ...encode(failure) };
  }

  private encodeChecked(value: unknown): Payload {
    const payload = encode(value);
    if (typeof value !== "object" || this.isValueChecked) return payload;
    this.isValueChecked = true;
    const text = lossWarning("a task's value", value);
    if (text !== undefined) this.io.report({ type: "warning", text });
    return payload;
  }

  /** A new master gets the value from its start, so the one that gets the result also has all its pieces. */
  private async sendInPieces(value: SpooledValue): Promise<Payload> {
    if (isTimedByNode(this.setup.spec)) this.io.report({ type: "running", isRunning: false });
    try {
      const { hash, length } = value;
      for (let offset = 0; offset < length;) {
        this.stop.signal.throwIfAborted();
        const { epoch } = this;
        const taken = new Promise<void>((resolve) => this.mayGoOn = resolve);
        const bytes = value.read(offset, PIECE_BYTES);
        const isLast = offset + bytes.length === length;
        this.sendToMaster({ type: "piece", offset, bytes, ...isLast && { hash } });
        await taken;
        offset = epoch === this.epoch ? offset + bytes.length : 0;
      }
      return { format: SPOOLED, bytes: new TextEncoder().encode(hash) };
    } finally {
      value.close();
    }
  }
}
