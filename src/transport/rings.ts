/**
 * Shared-memory rings, each with one writing thread and one reading thread.
 *
 * Every seat of a node owns one buffer: a doorbell, then a ring for each seat that may write to
 * it. A record is a word that holds its length, a frame header and a body. The word is stored
 * last, so the reader polls the cache line that also brings the frame.
 */
import { bodyLength, type Frame, HEADER_BYTES, readHeader, writeHeader } from "../wire/frame.ts";
import { NO_BYTES } from "../wire/bytes.ts";
import { ringBytes } from "../wire/limits.ts";
import { unshared } from "./native.ts";

/** Words at the start of a buffer. They sit on separate cache lines. */
const ASLEEP = 0;
const WRITER_COUNT = 16;
const WRITERS = 32;
/** Words at the start of a ring. Positions live here so that a seat's next thread can go on. */
const HEAD = 0;
const TAIL = 16;
const WANTS_ROOM = 32;
const RING_HEADER_BYTES = 192;

const RECORD_HEADER_BYTES = 8 + HEADER_BYTES;
const WRAP = -1;

/** The buffers of a node with `seats` threads. Pages cost nothing until a ring is used. */
export function allocateRings(seats: number): SharedArrayBuffer[] {
  return Array.from({ length: seats }, () => new SharedArrayBuffer(ringStart(seats, seats)));
}

function ringStart(seats: number, writer: number): number {
  const doorbellBytes = Math.ceil((WRITERS + seats) / 16) * 64;
  return doorbellBytes + writer * (RING_HEADER_BYTES + ringBytes(seats));
}

/** How a seat's thread is woken, and how it learns who writes to it. */
export class Doorbell {
  private readonly words: Int32Array<SharedArrayBuffer>;

  constructor(buffers: SharedArrayBuffer[], seat: number) {
    this.words = new Int32Array(buffers[seat], 0, WRITERS + buffers.length);
  }

  ring(): void {
    if (Atomics.load(this.words, ASLEEP) === 0) return;
    if (Atomics.exchange(this.words, ASLEEP, 0) === 1) Atomics.notify(this.words, ASLEEP);
  }

  /** The owner must look at its rings once more after it declares itself asleep. */
  setAsleep(asleep: boolean): void {
    Atomics.store(this.words, ASLEEP, asleep ? 1 : 0);
  }

  /** Resolves at the next ring, or is undefined if there was one since `setAsleep(true)`. */
  wait(): Promise<unknown> | undefined {
    const result = Atomics.waitAsync(this.words, ASLEEP, 1);
    return result.async ? result.value : undefined;
  }

  addWriter(seat: number): void {
    Atomics.store(this.words, WRITERS + seat, 1);
    Atomics.add(this.words, WRITER_COUNT, 1);
  }

  /** Changes whenever a writer is added. */
  get writerCount(): number {
    return Atomics.load(this.words, WRITER_COUNT);
  }

  hasWriter(seat: number): boolean {
    return Atomics.load(this.words, WRITERS + seat) === 1;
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

  /** False if the ring is full. Call again with the same frame once the doorbell has rung. */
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
      if (length > 0) this.bytes.set(part, at + RECORD_HEADER_BYTES);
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
    // The reader looks at the next word as soon as it sees this one, and old bytes lie there.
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
      this.head = this.head + (word === WRAP ? this.capacity - at : word + 63 & ~63) | 0;
      Atomics.store(this.control, HEAD, this.head);
      if (Atomics.load(this.control, WANTS_ROOM) === 1) {
        Atomics.store(this.control, WANTS_ROOM, 0);
        this.writerBell.ring();
      }
    }
    return this.head !== start;
  }

  private readRecord(at: number, length: number, deliver: (frame: Frame) => void): void {
    const start = at + RECORD_HEADER_BYTES;
    const part = length === 0 ? NO_BYTES : this.bytes.subarray(start, start + length);
    const total = bodyLength(this.view, at + 8);
    if (length === total) return deliver(readHeader(this.view, at + 8, part));
    const offset = this.words[(at >> 2) + 1];
    if (offset === 0) this.fragments = new Uint8Array(total);
    const body = this.fragments;
    // Without a beginning, the fragments were meant for the seat's previous thread.
    if (body === undefined) return;
    body.set(part, offset);
    if (offset + length < total) return;
    this.fragments = undefined;
    deliver(readHeader(this.view, at + 8, body));
  }
}
