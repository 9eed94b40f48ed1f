/**
 * The bytes that a rank has sent on a lane and that its peer may still lack, in memory that the
 * rank's node can read. So the node can send them over the link, without the rank's help.
 *
 * A lane's stream is a series of records: an acknowledgement, a frame's header, and its body. An
 * *offset* counts bytes from the start of the stream, and a *position* from the start of the memory.
 * The log is not a ring. The rank now and then moves what is unacknowledged back to the start, so a
 * record is never split, and a quiet lane touches few pages.
 */
import { type Frame, HEADER_BYTES, writeHeader } from "../../wire/frame.ts";
import { CHUNK_BYTES, LANE_LOG_BYTES } from "../../wire/limits.ts";

/** Gives at least the first `length` bytes of a log's memory. */
export type LogMemory = (length: number) => ArrayBuffer;

export const ACK_BYTES = 8;
export const RECORD_HEADER_BYTES = ACK_BYTES + HEADER_BYTES;

/** The indexes of the words before the records. The node writes only `IS_WATCHED`. */
const BASE = 0;
const END = 1;
const ACKED = 2;
const RECEIVED = 3;
const IS_WATCHED = 4;
const FIRST_POSITION = 64;
/** Bytes are moved only once at least this much lies unused before them. */
const MIN_UNUSED_BYTES = 32 * 1024;

class Log {
  protected readonly words: BigInt64Array;

  constructor(protected readonly memory: LogMemory) {
    this.words = new BigInt64Array(memory(FIRST_POSITION), 0, FIRST_POSITION / 8);
  }

  protected load(index: number): number {
    return Number(Atomics.load(this.words, index));
  }

  protected store(index: number, value: number): void {
    Atomics.store(this.words, index, BigInt(value));
  }
}

/** The rank's side. */
export class LogWriter extends Log {
  /** The offset up to which the socket has taken the bytes. */
  written = 0;
  end = 0;
  /** The offset of the byte at `FIRST_POSITION`. */
  private base = 0;
  private acked = 0;
  private bytes = new Uint8Array(this.memory(4 * MIN_UNUSED_BYTES));
  private view = new DataView(this.bytes.buffer);

  /** The bytes that the socket has yet to take. */
  get unwritten(): Uint8Array {
    return this.bytes.subarray(this.positionOf(this.written), this.positionOf(this.end));
  }

  /** Returns false if the log is full. `ack` is how much of the peer's stream has arrived. */
  append(frame: Frame, ack: number): boolean {
    this.compact();
    const at = this.positionOf(this.end);
    const length = RECORD_HEADER_BYTES + frame.body.length;
    if (at + length > this.bytes.length) {
      if (at + length > LANE_LOG_BYTES) return false;
      this.bytes = new Uint8Array(this.memory(Math.min(2 * (at + length), LANE_LOG_BYTES)));
      this.view = new DataView(this.bytes.buffer);
    }
    this.view.setFloat64(at, ack, true);
    writeHeader(this.view, at + ACK_BYTES, frame);
    this.bytes.set(frame.body, at + RECORD_HEADER_BYTES);
    this.store(END, this.end += length);
    return true;
  }

  /** Call after `append`. Returns true if the node has to be told to watch the log. */
  needsWatching(): boolean {
    if (this.load(IS_WATCHED) === 1) return false;
    this.store(IS_WATCHED, 1);
    return true;
  }

  acknowledge(ack: number): void {
    if (ack > this.acked && ack <= this.end) this.store(ACKED, this.acked = ack);
  }

  /** Shows this rank's node how much of the peer's stream has arrived. */
  publishReceived(offset: number): void {
    this.store(RECEIVED, offset);
  }

  private positionOf(offset: number): number {
    return FIRST_POSITION + offset - this.base;
  }

  /** The bytes are intact in their old place until `BASE` has changed. */
  private compact(): void {
    const kept = Math.min(this.acked, this.written);
    if (kept - this.base < 2 * (this.end - kept) + MIN_UNUSED_BYTES) return;
    this.bytes.copyWithin(FIRST_POSITION, this.positionOf(kept), this.positionOf(this.end));
    this.store(BASE, this.base = kept);
  }
}

/** The node's side. The rank may be writing at the same moment, or may have died at any point. */
export class LogReader extends Log {
  get end(): number {
    return this.load(END);
  }

  get acked(): number {
    return this.load(ACKED);
  }

  get received(): number {
    return this.load(RECEIVED);
  }

  /** Stops watching, and returns true, unless the log has grown beyond `end`. */
  unwatch(end: number): boolean {
    this.store(IS_WATCHED, 0);
    return this.end === end;
  }

  /** Copies of the bytes between two offsets, in pieces, without those that are acknowledged. */
  *read(from: number, to: number): Generator<{ offset: number; bytes: Uint8Array }> {
    while (true) {
      const base = this.load(BASE);
      const offset = Math.max(from, this.acked);
      if (offset >= to) return;
      const at = FIRST_POSITION + offset - base;
      const length = Math.min(to - offset, CHUNK_BYTES);
      if (at + length > LANE_LOG_BYTES) continue;
      const bytes = new Uint8Array(this.memory(at + length), at, length).slice();
      // The rank overwrites only what is acknowledged, or what it has moved.
      // Adding zero, unlike a load, cannot be done before the copy.
      if (Atomics.add(this.words, BASE, 0n) !== BigInt(base) || this.acked > offset) continue;
      yield { offset, bytes };
      from = offset + length;
    }
  }
}
