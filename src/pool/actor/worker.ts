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
import { randomStream } from "../../random/random.ts";
import { Generator } from "../../random/rng.ts";
import { encode } from "../../wire/codec.ts";
import { stackOf } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import { BATCH_MS } from "../../wire/limits.ts";
import { packState, unpackState } from "../checkpoints/saved_state.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { type AnyJob, lossWarning, type TaskContext } from "../job.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import {
  type ActorCommand,
  type Failure,
  type Host,
  type JobSpec,
  POOL_CONTEXT,
  SUCCEEDED,
  type TaskCheckpoint,
  THREW,
  type ToMaster,
  type ToWorker,
} from "../protocol.ts";
import { repeatOf, rowOf } from "../study/study.ts";
import { packThrown } from "../thrown.ts";
import { BatchWriter, RESUMED } from "./result_batch.ts";

export interface WorkerSetup extends Pick<TaskContext, "data" | "wasm"> {
  spec: JobSpec;
  host: Host;
  /** The memory of a `WatchedBuffer`, if the node watches one. */
  watched?: ArrayBufferLike;
  /** Missing where tasks cannot start processes. */
  children?: TaskChildren;
  /** Whether an exception shows that this host cannot run the job, rather than that the task is bad. */
  disqualifies(error: unknown): boolean;
}

/** One try of a task. */
interface Try {
  index: number;
  /** How often the task has called `checkpoint`, in this try and in those that it goes on from. */
  calls: number;
  /** A try that verifies another's value must not leave its state to others. */
  maySave: boolean;
  /** When the state was last saved, or else when the try began. */
  savedAtMs: number;
  nextPollMs: number;
  /** Whether the node has been told to wait for this try's state before its host leaves. */
  isAwaited: boolean;
}

/** A lease that runs much longer than was expected is reported in parts. */
const REPORT_MS = 4 * BATCH_MS;
/** A task that calls `checkpoint` lets the worker read its messages this often. */
const POLL_MS = 20;
const MAX_MESSAGE_LENGTH = 3000;
const PASSED_OVER: Part = { from: 0, to: THREW, ...encode({ message: "Cancelled" }) };

export class TaskWorker {
  private work = Promise.resolve();
  private master: ActorId | undefined;
  /** Counts the masters that it has followed. A lease is void once this changes. */
  private epoch = 0;
  /** The master has taken back what is left of the leases up to this one. */
  private recalledUpTo = 0;
  private isLeaving = false;
  private stop = new AbortController();
  private running: Try | undefined;
  private readonly cancelled = new Set<number>();
  private readonly batch: BatchWriter;
  /** Only the first value and the first saved state are checked for parts that would be lost. */
  private readonly unchecked = new Set(["value", "checkpoint"]);

  constructor(
    private readonly actor: Actor,
    private readonly job: AnyJob,
    private readonly setup: WorkerSetup,
    private readonly io: ActorIo,
  ) {
    this.batch = new BatchWriter(setup.watched);
  }

  start(): void {
    this.actor.listeners.add((event) => {
      if (event.type !== "leave") return;
      this.isLeaving = true;
      // A task that saves checkpoints is aborted only once it has saved one more.
      if (!this.running?.isAwaited) this.stop.abort();
    });
    listen(this.actor, POOL_CONTEXT, (value, from) => {
      const message = value as ToWorker;
      const { epoch } = this;
      if (from !== this.master) return;
      if (message.type === "lease") this.work = this.work.then(() => this.run(message, epoch));
      else if (message.type === "recall") this.recalledUpTo = message.lease;
      else if (message.index === this.running?.index) this.stop.abort();
      else this.cancelled.add(message.index);
    });
  }

  execute(command: ActorCommand): void {
    if (command.type === "dismiss") {
      this.isLeaving = true;
      this.work = this.work.then(() => this.io.report({ type: "dismissed" }));
    }
    if (command.type !== "follow") return;
    [this.master, this.recalledUpTo] = [command.master, 0];
    this.cancelled.clear();
    // Results of the running task may come before "ready", and the master must know whose they are.
    this.sendToMaster({ type: "hello", host: this.setup.host });
    const epoch = ++this.epoch;
    this.work = this.work.then(() => {
      if (epoch === this.epoch) this.sendToMaster({ type: "ready", host: this.setup.host });
    });
  }

  private sendToMaster(message: ToMaster): Promise<void> {
    return post(this.actor, POOL_CONTEXT, this.master!, message);
  }

  private async run(lease: ToWorker & { type: "lease" }, epoch: number): Promise<void> {
    const { io, batch, setup: { spec: { taskTimeoutMs, study } } } = this;
    const { id, start, end, inputs, checkpoints } = lease;
    const parts = inputs && unpack(inputs);
    const isValid = (): boolean =>
      epoch === this.epoch && id > this.recalledUpTo && !this.isLeaving;
    let sinceMs = io.now();
    for (let index = start, nowMs = sinceMs; index < end && isValid(); index++) {
      if (batch.count === 0) batch.begin(id, index);
      // The repeats of a lease share one input. Each gets a copy, since a task may change it.
      const part = study
        ? parts && { ...parts[0], bytes: new Uint8Array(parts[0].bytes) }
        : parts?.[index - start];
      if (part?.to === THREW || (this.cancelled.size > 0 && this.cancelled.delete(index))) {
        batch.add(PASSED_OVER);
      } else {
        if (taskTimeoutMs !== undefined) io.report({ type: "running", isRunning: true });
        const saved = checkpoints?.find((checkpoint) => checkpoint.index === index);
        let result: Part;
        try {
          const context = this.beginTry(index, saved, !lease.isCheck, nowMs);
          let value = this.job.run(part ? valueOf(part) : context.index, context);
          if (typeof (value as Promise<unknown>)?.then === "function") value = await value;
          const { format, bytes } = encode(value);
          result = { from: saved ? RESUMED : 0, to: SUCCEEDED, format, bytes };
          this.checkOnce("value", value);
        } catch (error) {
          result = this.failure(error);
        }
        // What a try gives after it was aborted may be only part of its work, and must never count.
        if (!this.endTry()) batch.add(result);
        else if (!this.isLeaving) batch.add(PASSED_OVER);
      }
      nowMs = io.now();
      if (index + 1 < end && isValid() && nowMs - sinceMs < REPORT_MS && !batch.isFull) continue;
      if (taskTimeoutMs !== undefined) io.report({ type: "running", isRunning: false });
      // The master may have recalled the rest, or been replaced, during a long task.
      if (nowMs - sinceMs >= REPORT_MS) this.actor.endpoint.poll();
      await this.sendToMaster(batch.take(epoch === this.epoch ? id : 0, nowMs - sinceMs));
      nowMs = sinceMs = io.now();
    }
    for (const index of this.cancelled) if (index < end) this.cancelled.delete(index);
  }

  private beginTry(
    index: number,
    saved: TaskCheckpoint | undefined,
    maySave: boolean,
    nowMs: number,
  ): TaskContext {
    const { spec: { args, seed, study, commonRandom }, data, wasm } = this.setup;
    const repeat = study ? repeatOf(index) : 0;
    const stream = commonRandom ? repeat : index;
    const resumed = saved && unpackState(saved.bytes, seed, stream);
    const running: Try = this.running = {
      index,
      calls: saved?.calls ?? 0,
      maySave,
      savedAtMs: nowMs,
      nextPollMs: nowMs + POLL_MS,
      isAwaited: false,
    };
    const rng = resumed?.rng ?? new Generator(seed, stream);
    const random = resumed?.random ?? randomStream(seed, stream);
    const checkpoint = (state: unknown): void => {
      running.calls++;
      const nowMs = this.io.now();
      if (nowMs < running.nextPollMs || !this.isDue(running, nowMs)) return;
      this.checkOnce("checkpoint", state);
      this.save(running, packState(state, rng, random));
    };
    const { signal } = this.stop;
    const restored = resumed?.state;
    const row = study ? rowOf(index) : index;
    return { index: row, repeat, rng, random, args, signal, data, wasm, checkpoint, restored };
  }

  /** Returns whether the try was aborted. */
  private endTry(): boolean {
    const { aborted } = this.stop.signal;
    if (this.running?.isAwaited) this.io.report({ type: "saving", isSaving: false });
    this.running = undefined;
    this.setup.children?.endTry();
    if (aborted) this.stop = new AbortController();
    return aborted;
  }

  private failure(error: unknown): Part {
    if (this.setup.disqualifies(error)) {
      this.isLeaving = true;
      this.stop.abort();
    }
    const failure: Failure = { message: stackOf(error).slice(0, MAX_MESSAGE_LENGTH) };
    if (this.setup.spec.isOpen) failure.thrown = packThrown(error);
    return { from: 0, to: THREW, ...encode(failure) };
  }

  /** Whether the try should save its state now. Throws if the try has been aborted. */
  private isDue(running: Try, nowMs: number): boolean {
    if (running !== this.running) return false;
    if (!running.isAwaited && running.maySave && !this.stop.signal.aborted) {
      running.isAwaited = true;
      this.io.report({ type: "saving", isSaving: true });
    }
    this.actor.endpoint.poll();
    this.stop.signal.throwIfAborted();
    running.nextPollMs = nowMs + POLL_MS;
    const isLate = nowMs - running.savedAtMs >= this.setup.spec.checkpointIntervalMs;
    return running.maySave && (isLate || this.isLeaving);
  }

  private save(running: Try, bytes: Uint8Array): void {
    const { index, calls } = running;
    this.io.report({ type: "checkpoint", checkpoint: { index, calls, bytes } });
    running.savedAtMs = this.io.now();
    if (this.isLeaving) {
      this.io.report({ type: "saving", isSaving: running.isAwaited = false });
      this.stop.abort();
    }
    // The task may not yield for an hour, so the whole state must leave the thread now.
    this.actor.endpoint.flushNow?.();
    this.stop.signal.throwIfAborted();
  }

  private checkOnce(what: "value" | "checkpoint", value: unknown): void {
    if (typeof value !== "object" || !this.unchecked.delete(what)) return;
    const text = lossWarning(`a task's ${what}`, value);
    if (text !== undefined) this.io.report({ type: "warning", text });
  }
}
