import type { Actor } from "../actors/actor.ts";
import { listen, post } from "../actors/posting.ts";
import { pack, type Part, unpack, valueOf } from "../collectives/bundle.ts";
import { encode } from "../wire/codec.ts";
import { stackOf } from "../wire/errors.ts";
import type { ActorId } from "../wire/ids.ts";
import { BATCH_MS } from "../wire/limits.ts";
import type { AnyJob } from "./job.ts";
import {
  type JobSpec,
  POOL_CONTEXT,
  SUCCEEDED,
  THREW,
  type ToMaster,
  type ToWorker,
} from "./protocol.ts";
import { randomStream } from "./random.ts";

export interface WorkerSetup {
  spec: JobSpec;
  master: ActorId;
  host: string;
}

/** A lease that runs much longer or heavier than was expected is reported in parts. */
const REPORT_MS = 4 * BATCH_MS;
const REPORT_BYTES = 4 * 1024 * 1024;
const MAX_MESSAGE_LENGTH = 2000;

/** The actor that runs tasks, one at a time. */
export class TaskWorker {
  private work = Promise.resolve();
  private readonly leaving = new AbortController();

  constructor(
    private readonly actor: Actor,
    private readonly job: AnyJob,
    private readonly setup: WorkerSetup,
    private readonly now: () => number,
  ) {
    actor.listeners.add((news) => news.type === "leave" && this.leaving.abort());
    listen(actor, POOL_CONTEXT, (lease) => {
      this.work = this.work.then(() => this.run(lease as ToWorker));
    });
    this.tell({ type: "ready", host: setup.host });
  }

  tell(message: ToMaster): Promise<void> {
    return post(this.actor, POOL_CONTEXT, this.setup.master, message);
  }

  private async run({ id, start, end, inputs }: ToWorker): Promise<void> {
    const { args, seed } = this.setup.spec;
    const { signal } = this.leaving;
    const parts = inputs && unpack(inputs);
    let results: Part[] = [];
    let bytes = 0;
    let sinceMs = this.now();
    for (let index = start; index < end && !signal.aborted; index++) {
      let result: Part;
      try {
        const input = parts ? valueOf(parts[index - start]) : index;
        let value = this.job.run(input, { index, random: randomStream(seed, index), args, signal });
        if (typeof (value as Promise<unknown>)?.then === "function") value = await value;
        // Encoded now, since the next task may reuse whatever this one returned.
        const payload = encode(value);
        const own = ArrayBuffer.isView(value) ? new Uint8Array(payload.bytes) : payload.bytes;
        result = { from: 0, to: SUCCEEDED, format: payload.format, bytes: own };
      } catch (error) {
        result = { from: 0, to: THREW, ...encode(stackOf(error).slice(0, MAX_MESSAGE_LENGTH)) };
      }
      // What a task does once it has been told to stop is neither a value nor a failure.
      if (signal.aborted) return;
      results.push(result);
      bytes += result.bytes.length;
      const ms = this.now() - sinceMs;
      if (index + 1 < end && ms < REPORT_MS && bytes < REPORT_BYTES) continue;
      await this.tell({ type: "results", lease: id, results: pack(results), ms });
      [results, bytes, sinceMs] = [[], 0, this.now()];
    }
  }
}
