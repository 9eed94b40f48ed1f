/**
 * Shared-memory rings between the threads of a node. Each ring has one writer and one reader, and
 * delivers frames whole and in order, without locks.
 *
 * Each thread index owns one buffer: a doorbell, and then a ring for each thread that may write to
 * it. A record in a ring is a length word, a frame header and a body. Large frames take several.
 *
 * The writer stores the length word last, atomically. So the reader never sees half a record, even
 * if the writer is killed, and it polls the cache line that also holds the frame. No wake-up is
 * lost: the writer rings the doorbell after it has stored the word, and the reader looks at its
 * rings once more after it has declared itself asleep.
 */
import {
  bodyLength,
  type Frame,
  HEADER_BYTES,
  newFrame,
  readHeader,
  writeHeader,
} from "../wire/frame.ts";
import { copyBytes, NO_BYTES } from "../wire/bytes.ts";
import { ringBytes } from "../wire/limits.ts";
import { unshared } from "./native.ts";

/** The indexes of the words at the start of a buffer. They are on separate cache lines. */
const ASLEEP = 0;
const WRITER_COUNT = 16;
const WRITERS = 32;
/**
 * The indexes of the words at the start of a ring. The positions are kept in shared memory, so that
 * the next thread with the same index can continue from them.
 */
const HEAD = 0;
const TAIL = 16;
const WANTS_ROOM = 32;
const RING_HEADER_BYTES = 192;

const RECORD_HEADER_BYTES = 8 + HEADER_BYTES;
/** A length word which says that the next record is at the start of the ring. */
const WRAP = -1;

/** What `take` shows. Copying a few bytes costs less than making a view of them. */
const SHOWN = newFrame(0, 0, 0);
const SHORT_BODIES = Array.from({ length: 17 }, (_, length) => new Uint8Array(length));

/** Allocates a buffer for each of a node's threads. Pages cost no memory until a ring is used. */
export function allocateRings(threads: number): SharedArrayBuffer[] {
  return Array.from({ length: threads }, () => new SharedArrayBuffer(ringStart(threads, threads)));
}

function ringStart(threads: number, writer: number): number {
  const doorbellBytes = Math.ceil((WRITERS + threads) / 16) * 64;
  return doorbellBytes + writer * (RING_HEADER_BYTES + ringBytes(threads));
}

/** How a thread is woken, and how it learns which threads write to it. */
export class Doorbell {
  private readonly words: Int32Array<SharedArrayBuffer>;

  constructor(buffers: SharedArrayBuffer[], thread: number) {
    this.words = new Int32Array(buffers[thread], 0, WRITERS + buffers.length);
  }

  ring(): void {
    if (Atomics.load(this.words, ASLEEP) === 0) return;
    if (Atomics.exchange(this.words, ASLEEP, 0) === 1) Atomics.notify(this.words, ASLEEP);
  }

  /** The owner must look at its rings once more after it declares itself asleep. */
  setAsleep(asleep: boolean): void {
    Atomics.store(this.words, ASLEEP, asleep ? 1 : 0);
  }

  /**
   * Resolves when the doorbell is next rung. Undefined if it has been rung since `setAsleep(true)`.
   */
  wait(): Promise<unknown> | undefined {
    const result = Atomics.waitAsync(this.words, ASLEEP, 1);
    return result.async ? result.value : undefined;
  }

  /** Like `wait`, but blocks the thread for at most `ms`, and so wakes sooner. Returns whether it was rung. */
  nap(ms: number): boolean {
    return Atomics.wait(this.words, ASLEEP, 1, ms) !== "timed-out";
  }

  addWriter(thread: number): void {
    Atomics.store(this.words, WRITERS + thread, 1);
    Atomics.add(this.words, WRITER_COUNT, 1);
  }

  /** Changes whenever a writer is added. */
  get writerCount(): number {
    return Atomics.load(this.words, WRITER_COUNT);
  }

  hasWriter(thread: number): boolean {
    return Atomics.load(this.words, WRITERS + thread) === 1;
  }
}

class Ring {
  protected readonly capacity: number;
  protected readonly control: Int32Array;
  protected readonly words: Int32Array;
  protected readonly bytes: Uint8Array;
  protected readonly view: DataView;

  constructor(buffers: SharedArrayBuffer[], writer: number, reader: number) {
    const buffer = buffers[reader];
    const start = ringStart(buffers.length, writer);
    this.capacity = ringBytes(buffers.length);
    this.control = new Int32Array(buffer, start, RING_HEADER_BYTES / 4);
    this.words = new Int32Array(buffer, start + RING_HEADER_BYTES, this.capacity / 4);
    this.bytes = unshared(new Uint8Array(buffer, start + RING_HEADER_BYTES, this.capacity));
    this.view = new DataView(buffer, start + RING_HEADER_BYTES, this.capacity);
  }
}

export class RingWriter extends Ring {
  private readonly bell: Doorbell;
  private tail = Atomics.load(this.control, TAIL);
  private head = Atomics.load(this.control, HEAD);
  /** How much of the current frame's body is in the ring. */
  private offset = 0;

  constructor(buffers: SharedArrayBuffer[], writer: number, reader: number) {
    super(buffers, writer, reader);
    this.bell = new Doorbell(buffers, reader);
    this.bell.addWriter(writer);
  }

  /**
   * Returns false if the ring is full. Call it again with the same frame once the doorbell has
   * rung.
   */
  write(frame: Frame): boolean {
    const { body } = frame;
    do {
      const length = Math.min(body.length - this.offset, this.capacity >> 2);
      const recordBytes = RECORD_HEADER_BYTES + length + 63 & ~63;
      let at = this.tail & this.capacity - 1;
      const skipped = at + recordBytes > this.capacity ? this.capacity - at : 0;
      if (!this.hasRoom(skipped + recordBytes + 8)) return false;
      if (skipped > 0) {
        this.publish(at, WRAP, skipped);
        at = 0;
      }
      this.words[(at >> 2) + 1] = this.offset;
      writeHeader(this.view, at + 8, frame);
      const part = length === body.length ? body : body.subarray(this.offset, this.offset + length);
      copyBytes(this.bytes, at + RECORD_HEADER_BYTES, part);
      this.publish(at, RECORD_HEADER_BYTES + length, recordBytes);
      this.bell.ring();
      this.offset += length;
    } while (this.offset < body.length);
    this.offset = 0;
    return true;
  }

  /** Gives up on a frame that is partly written. The reader discards its fragments. */
  abandon(): void {
    this.offset = 0;
  }

  private publish(at: number, word: number, advance: number): void {
    this.tail = this.tail + advance | 0;
    // Clear the next record's length word first. It holds old bytes, and the reader will look at it
    // as soon as it has read this record.
    this.words[(this.tail & this.capacity - 1) >> 2] = 0;
    this.control[TAIL] = this.tail;
    Atomics.store(this.words, at >> 2, word);
  }

  private hasRoom(length: number): boolean {
    if (this.capacity - (this.tail - this.head | 0) >= length) return true;
    Atomics.store(this.control, WANTS_ROOM, 1);
    this.head = Atomics.load(this.control, HEAD);
    return this.capacity - (this.tail - this.head | 0) >= length;
  }
}

export class RingReader extends Ring {
  private readonly writerBell: Doorbell;
  private head = Atomics.load(this.control, HEAD);
  private fragments: Uint8Array | undefined;

  constructor(buffers: SharedArrayBuffer[], writer: number, reader: number) {
    super(buffers, writer, reader);
    this.writerBell = new Doorbell(buffers, writer);
  }

  /** Delivers what is in the ring, but at most one lap. Returns whether there was anything. */
  read(deliver: (frame: Frame) => void): boolean {
    const start = this.head;
    while ((this.head - start | 0) < this.capacity) {
      const at = this.head & this.capacity - 1;
      const word = Atomics.load(this.words, at >> 2);
      if (word === 0) break;
      if (word !== WRAP) this.readRecord(at, word - RECORD_HEADER_BYTES, deliver);
      this.advance(word === WRAP ? this.capacity - at : word + 63 & ~63);
    }
    return this.head !== start;
  }

  get isEmpty(): boolean {
    return Atomics.load(this.words, (this.head & this.capacity - 1) >> 2) === 0;
  }

  /**
   * Shows `accept` the next frame, if all of it is in one record, and removes it if that returns true.
   * The frame is valid only during that call. The ring must not be empty.
   */
  take(accept: (frame: Frame) => boolean): boolean {
    const at = this.head & this.capacity - 1;
    const word = this.words[at >> 2];
    const length = word - RECORD_HEADER_BYTES;
    if (word === WRAP || length !== bodyLength(this.view, at + 8)) return false;
    const start = at + RECORD_HEADER_BYTES;
    const isShort = length < SHORT_BODIES.length;
    const body = isShort ? SHORT_BODIES[length] : this.bytes.subarray(start, start + length);
    if (isShort) {
      for (let index = 0; index < length; index++) body[index] = this.bytes[start + index];
    }
    if (!accept(readHeader(this.view, at + 8, body, SHOWN))) return false;
    this.advance(word + 63 & ~63);
    return true;
  }

  private advance(bytes: number): void {
    this.head = this.head + bytes | 0;
    Atomics.store(this.control, HEAD, this.head);
    if (Atomics.load(this.control, WANTS_ROOM) === 0) return;
    Atomics.store(this.control, WANTS_ROOM, 0);
    this.writerBell.ring();
  }

  private readRecord(at: number, length: number, deliver: (frame: Frame) => void): void {
    const start = at + RECORD_HEADER_BYTES;
    const part = length === 0 ? NO_BYTES : this.bytes.subarray(start, start + length);
    const total = bodyLength(this.view, at + 8);
    if (length === total) return deliver(readHeader(this.view, at + 8, part));
    const offset = this.words[(at >> 2) + 1];
    if (offset === 0) this.fragments = new Uint8Array(total);
    const body = this.fragments;
    // If the first fragment is missing, the frame was meant for the previous thread with this
    // index.
    if (body === undefined) return;
    body.set(part, offset);
    if (offset + length < total) return;
    this.fragments = undefined;
    deliver(readHeader(this.view, at + 8, body));
  }
}
