/**
 * The actor that runs tasks, one at a time.
 *
 * When the master changes, it finishes the running task, sends the new master the results that it
 * has, and drops the rest of its leases. Only then does it say that it is ready, so it never works
 * on two masters' leases at once.
 */
import type { Actor } from "../../actors/actor.ts";
import { listen, post } from "../../actors/posting.ts";
import { pack, type Part, partOf, unpack, valueOf } from "../../collectives/bundle.ts";
import { randomStream } from "../../random/random.ts";
import { Generator } from "../../random/rng.ts";
import { encode } from "../../wire/codec.ts";
import { stackOf } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import { BATCH_MS } from "../../wire/limits.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import type { AnyJob, TaskContext } from "../job.ts";
import {
  type ActorCommand,
  type JobSpec,
  POOL_CONTEXT,
  type ResultsHeader,
  SUCCEEDED,
  THREW,
  type ToMaster,
  type ToWorker,
} from "../protocol.ts";

export interface WorkerSetup extends Pick<TaskContext, "data" | "wasm"> {
  spec: JobSpec;
  hostName: string;
  /** Whether an exception shows that this host cannot run the job, rather than that the task is bad. */
  disqualifies(error: unknown): boolean;
}

/** A lease that runs much longer or heavier than was expected is reported in parts. */
const REPORT_MS = 4 * BATCH_MS;
const REPORT_BYTES = 4 * 1024 * 1024;
const MAX_MESSAGE_LENGTH = 2000;
const PASSED_OVER: Part = { from: 0, to: THREW, ...encode("Cancelled") };

export class TaskWorker {
  private work = Promise.resolve();
  private master: ActorId | undefined;
  /** Counts the masters that it has followed. A lease is void once this changes. */
  private epoch = 0;
  private isLeaving = false;
  private stop = new AbortController();
  private running = -1;
  private readonly cancelled = new Set<number>();

  constructor(
    private readonly actor: Actor,
    private readonly job: AnyJob,
    private readonly setup: WorkerSetup,
    private readonly io: ActorIo,
  ) {}

  start(): void {
    this.actor.listeners.add((event) => {
      if (event.type !== "leave") return;
      this.isLeaving = true;
      this.stop.abort();
    });
    listen(this.actor, POOL_CONTEXT, (value, from) => {
      const message = value as ToWorker;
      const { epoch } = this;
      if (from !== this.master) return;
      if (message.type === "lease") this.work = this.work.then(() => this.run(message, epoch));
      else if (message.index === this.running) this.stop.abort();
      else this.cancelled.add(message.index);
    });
  }

  execute(command: ActorCommand): void {
    if (command.type !== "follow") return;
    this.master = command.master;
    const epoch = ++this.epoch;
    this.work = this.work.then(() => {
      if (epoch === this.epoch) this.sendToMaster({ type: "ready", host: this.setup.hostName });
    });
  }

  private sendToMaster(message: ToMaster): Promise<void> {
    return post(this.actor, POOL_CONTEXT, this.master!, message);
  }

  private async run(
    { id, start, end, inputs }: ToWorker & { type: "lease" },
    epoch: number,
  ): Promise<void> {
    const { io, setup: { spec: { args, seed, taskTimeoutMs }, data, wasm } } = this;
    const parts = inputs && unpack(inputs);
    let results: Part[] = [];
    let bytes = 0;
    let sinceMs = io.now();
    for (let index = start; index < end && epoch === this.epoch && !this.isLeaving; index++) {
      let result = PASSED_OVER;
      const part = parts?.[index - start];
      if (part?.to !== THREW && !(this.cancelled.size > 0 && this.cancelled.delete(index))) {
        if (taskTimeoutMs !== undefined) io.report({ type: "running", isRunning: true });
        const { signal } = this.stop;
        this.running = index;
        try {
          let value = this.job.run(part ? valueOf(part) : index, {
            index,
            rng: new Generator(seed, index),
            random: randomStream(seed, index),
            args,
            signal,
            data,
            wasm,
          });
          if (typeof (value as Promise<unknown>)?.then === "function") value = await value;
          // Encoded now, since the next task may reuse whatever this one returned.
          const payload = encode(value);
          // A large array is reported before the next task starts, and so needs no copy.
          const own = ArrayBuffer.isView(value) && value.byteLength < REPORT_BYTES
            ? new Uint8Array(payload.bytes)
            : payload.bytes;
          result = { from: 0, to: SUCCEEDED, format: payload.format, bytes: own };
        } catch (error) {
          this.isLeaving ||= this.setup.disqualifies(error);
          result = { from: 0, to: THREW, ...encode(stackOf(error).slice(0, MAX_MESSAGE_LENGTH)) };
        }
        this.running = -1;
        // The task was aborted because its host is leaving, so discard whatever it returned or
        // threw.
        if (this.isLeaving) return;
        if (signal.aborted) this.stop = new AbortController();
      }
      results.push(result);
      bytes += result.bytes.length;
      const ms = io.now() - sinceMs;
      const isCurrent = epoch === this.epoch;
      if (index + 1 < end && isCurrent && ms < REPORT_MS && bytes < REPORT_BYTES) continue;
      if (taskTimeoutMs !== undefined) io.report({ type: "running", isRunning: false });
      const header: ResultsHeader = {
        lease: isCurrent ? id : 0,
        start: index + 1 - results.length,
        ms,
      };
      await this.sendToMaster(pack([partOf(0, 0, header), ...results]));
      [results, bytes, sinceMs] = [[], 0, io.now()];
    }
    for (const index of this.cancelled) if (index < end) this.cancelled.delete(index);
  }
}
