/**
 * The results of consecutive tasks, as a worker sends them: three doubles (the lease, the first task
 * and the time taken), and a bundle with a part for each task. A part's `to` says how the task
 * ended, and its `from` is `RESUMED` if it went on from a checkpoint.
 */
import { type Part, PART_HEADER_BYTES, unpack, writePartHeader } from "../../collectives/bundle.ts";
import { WatchedBuffer } from "../../runtime/threads/watched_buffer.ts";
import { viewOf } from "../../wire/bytes.ts";
import { malformed } from "../../wire/errors.ts";
import { SPOOLED } from "../protocol.ts";

export const RESUMED = 1;
const HEADER_BYTES = 24;

export interface Batch {
  /** 0 if the lease came from an earlier master. */
  lease: number;
  start: number;
  ms: number;
  parts: Part[];
}

export function readBatch(bytes: Uint8Array): Batch {
  if (bytes.length < HEADER_BYTES) throw malformed("a batch of results is cut off");
  const [lease, start, ms] = [0, 8, 16].map((at) => viewOf(bytes).getFloat64(at));
  return { lease, start, ms, parts: unpack(bytes.subarray(HEADER_BYTES)) };
}

/** Gathers a batch where the worker's node can see it, and send it on if a later task gets stuck. */
export class BatchWriter {
  count = 0;
  private readonly buffer: WatchedBuffer;
  private readonly view: DataView;
  private length = 0;
  /** The last result, if it did not fit in the buffer. */
  private overflow: Part | undefined;

  constructor(memory?: ArrayBufferLike) {
    this.buffer = new WatchedBuffer(memory);
    this.view = viewOf(this.buffer.bytes);
  }

  /** If so, the batch must be taken before the next task starts, which may reuse the result's bytes. */
  get isFull(): boolean {
    return this.overflow !== undefined;
  }

  begin(lease: number, start: number): void {
    this.view.setFloat64(0, lease);
    this.view.setFloat64(8, start);
    this.buffer.publish(this.length = HEADER_BYTES);
  }

  add(part: Part): void {
    const end = this.length + PART_HEADER_BYTES + part.bytes.length;
    this.count++;
    // A watcher might pass the hash of a long value on to a master that lacks its pieces.
    if (end > this.buffer.bytes.length || part.format === SPOOLED) {
      return void (this.overflow = part);
    }
    writePartHeader(this.view, this.length, part);
    this.buffer.bytes.set(part.bytes, this.length + PART_HEADER_BYTES);
    this.buffer.publish(this.length = end);
  }

  /** Ends the batch, and returns it. */
  take(lease: number, ms: number): Uint8Array {
    const { length, overflow } = this;
    const batch = new Uint8Array(
      length + (overflow ? PART_HEADER_BYTES + overflow.bytes.length : 0),
    );
    const view = viewOf(batch);
    batch.set(this.buffer.bytes.subarray(0, length));
    view.setFloat64(0, lease);
    view.setFloat64(16, ms);
    if (overflow !== undefined) {
      writePartHeader(view, length, overflow);
      batch.set(overflow.bytes, length + PART_HEADER_BYTES);
    }
    this.buffer.clear();
    [this.count, this.overflow] = [0, undefined];
    return batch;
  }
}
