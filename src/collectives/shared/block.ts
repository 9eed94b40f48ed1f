/**
 * The memory that a communicator's members in one node share for their collectives. Here a member is
 * known by its *index* among those of the node. No call waits, and none takes a lock, so a member
 * may die at any point.
 *
 * Each member has a few *cells*, which only it writes. For a call it posts its part to the cell of
 * that call's number, and stores the cell's key last. It writes a cell again only once every member
 * has published a *floor* above the earlier call, which says that it has finished with that call.
 *
 * The members get the block at different times, and until then use messages. They agree on the
 * first call that uses the block through one word, which holds either how many calls some member has
 * begun with messages, or, once all have the block, that same number for good.
 */
import { BLOCK_STAGING_BYTES } from "../../wire/limits.ts";

/** Words that different members write are a cache line apart. */
const LINE_WORDS = 16;
const SWITCH = 0;
const ATTACHED = 1;
/** `SWITCH` stays at this if the members have not all had the block by this call. */
const NEVER = 2 ** 30;

/** A member's words: its floor in 64 bits, whether anyone waits for it, and its progress. */
const FLOOR = 0;
const IS_AWAITED = LINE_WORDS;
const STEP_KEY = 2 * LINE_WORDS;
const STEP = STEP_KEY + 1;
const MEMBER_WORDS = 3 * LINE_WORDS;

const CELLS = 16;
const CELL_BYTES = 512;
/** A cell starts with its key and its payload's format and length, then has these three doubles. */
const [SEQ, STAMP, NOTE] = [1, 2, 3];
const CELL_HEADER_BYTES = 32;
export const CELL_PAYLOAD_BYTES = CELL_BYTES - CELL_HEADER_BYTES;
/** A floor is published only once it has risen this much. */
const FLOOR_STEP = CELLS / 4;

const keyOf = (seq: number): number => (seq & 0x3fffffff) + 1;
const lines = (bytes: number): number => Math.ceil(bytes / 64) * 64;

/** Where the parts of a block for `size` members start, in bytes. */
export function blockLayout(size: number, hasStaging: boolean) {
  const awaiters = 4 * (LINE_WORDS + size * MEMBER_WORDS);
  const cells = awaiters + size * lines(size);
  const staging = cells + size * CELLS * CELL_BYTES;
  const pieceBytes = lines(Math.max(BLOCK_STAGING_BYTES / Math.max(size, 8), 16_384));
  return {
    awaiters,
    cells,
    staging,
    pieceBytes,
    end: staging + (hasStaging ? (size + 1) * pieceBytes : 0),
  };
}

export class Block {
  readonly doubles: Float64Array;
  readonly bytes: Uint8Array;
  readonly pieceBytes: number;
  private readonly words: Int32Array;
  private readonly longs: BigInt64Array;
  private readonly flags: Int8Array;
  private readonly layout: ReturnType<typeof blockLayout>;
  /** The first call that uses the block, once that is settled. */
  private first = Infinity;
  private floor = 0;
  /** The lowest floor of the other members when they were last looked at. */
  private othersFloor = 0;
  /** For each of this member's cells, the call that it was last used for. */
  private readonly posted = new Float64Array(CELLS).fill(-1);

  /** `bytes` is the whole of `buffer`, perhaps in a form that is quicker to copy. */
  constructor(
    buffer: SharedArrayBuffer,
    bytes: Uint8Array,
    readonly size: number,
    readonly own: number,
  ) {
    this.layout = blockLayout(size, false);
    this.pieceBytes = this.layout.pieceBytes;
    this.words = new Int32Array(buffer);
    this.longs = new BigInt64Array(buffer);
    this.flags = new Int8Array(buffer);
    this.doubles = new Float64Array(buffer);
    this.bytes = bytes;
  }

  /** Tells the others that this member has the block, and has begun `count` calls without it. */
  attach(count: number): void {
    this.raiseSwitch(count);
    Atomics.add(this.words, ATTACHED, 1);
  }

  /** Whether a call uses the block. Every member gets the same answer. */
  isUsedFor(seq: number): boolean {
    const { words } = this;
    while (this.first === Infinity) {
      const count = Atomics.load(words, SWITCH);
      if (count < 0) this.first = ~count;
      else if (count < NEVER && Atomics.load(words, ATTACHED) === this.size) {
        Atomics.compareExchange(words, SWITCH, count, ~count);
      } else if (this.raiseSwitch(seq + 1)) return false;
    }
    return seq >= this.first;
  }

  /** Where the payload of a member's cell for a call starts, in bytes. */
  payloadAt(index: number, seq: number): number {
    return this.layout.cells + (index * CELLS + (seq & CELLS - 1)) * CELL_BYTES + CELL_HEADER_BYTES;
  }

  /** Whether this member may write its cell for a call. */
  isFree(seq: number): boolean {
    const earlier = this.posted[seq & CELLS - 1];
    if (earlier < this.othersFloor) return true;
    this.othersFloor = Infinity;
    for (let index = 0; index < this.size; index++) {
      if (index === this.own) continue;
      const floor = Number(Atomics.load(this.longs, wordOf(index, FLOOR) >> 1));
      this.othersFloor = Math.min(this.othersFloor, floor);
    }
    return earlier < this.othersFloor;
  }

  /** Shows the others a cell whose payload has been written. */
  post(seq: number, stamp: number, format: number, length: number, note: number): void {
    const at = this.payloadAt(this.own, seq) - CELL_HEADER_BYTES;
    this.posted[seq & CELLS - 1] = seq;
    this.words[(at >> 2) + 1] = format | length << 8;
    this.doubles[(at >> 3) + SEQ] = seq;
    this.doubles[(at >> 3) + STAMP] = stamp;
    this.doubles[(at >> 3) + NOTE] = note;
    Atomics.store(this.words, at >> 2, keyOf(seq));
  }

  hasPosted(index: number, seq: number): boolean {
    const at = this.payloadAt(index, seq) - CELL_HEADER_BYTES;
    return Atomics.load(this.words, at >> 2) === keyOf(seq) &&
      this.doubles[(at >> 3) + SEQ] === seq;
  }

  /** These four describe the cell whose payload starts at `at`. */
  stampAt(at: number): number {
    return this.doubles[(at - CELL_HEADER_BYTES >> 3) + STAMP];
  }

  noteAt(at: number): number {
    return this.doubles[(at - CELL_HEADER_BYTES >> 3) + NOTE];
  }

  formatAt(at: number): number {
    return this.words[(at - CELL_HEADER_BYTES >> 2) + 1] & 255;
  }

  lengthAt(at: number): number {
    return this.words[(at - CELL_HEADER_BYTES >> 2) + 1] >> 8;
  }

  /** Says that this member will read no cell of a call below `floor`. */
  raiseFloor(floor: number): void {
    if (floor < this.floor + FLOOR_STEP) return;
    Atomics.store(this.longs, wordOf(this.own, FLOOR) >> 1, BigInt(this.floor = floor));
  }

  /** Shows how far this member has come in a call of several steps, which count from 1. */
  postStep(seq: number, step: number): void {
    Atomics.store(this.words, wordOf(this.own, STEP), step);
    if (step === 1) Atomics.store(this.words, wordOf(this.own, STEP_KEY), keyOf(seq));
  }

  hasReached(index: number, seq: number, step: number): boolean {
    return Atomics.load(this.words, wordOf(index, STEP_KEY)) === keyOf(seq) &&
      Atomics.load(this.words, wordOf(index, STEP)) >= step;
  }

  /** Where a member's piece of a large array goes, in bytes. Index `size` is for the result. */
  stagingAt(index: number): number {
    return this.layout.staging + index * this.pieceBytes;
  }

  /** Asks to be woken by a member's next post. Look for that post once more afterwards. */
  await(index: number): void {
    const at = this.layout.awaiters + index * lines(this.size) + this.own;
    if (Atomics.load(this.flags, at) === 1) return;
    Atomics.store(this.flags, at, 1);
    Atomics.store(this.words, wordOf(index, IS_AWAITED), 1);
  }

  /** Call after each post. Calls `wake` with the members that wait for this one. */
  wakeAwaiters(wake: (index: number) => void): void {
    const { words, own, size } = this;
    if (Atomics.load(words, wordOf(own, IS_AWAITED)) === 0) return;
    Atomics.store(words, wordOf(own, IS_AWAITED), 0);
    const first = this.layout.awaiters + own * lines(size);
    for (let index = 0; index < size; index++) {
      if (Atomics.exchange(this.flags, first + index, 0) === 1) wake(index);
    }
  }

  /** Returns false if it is too late, because the first call that uses the block is settled. */
  private raiseSwitch(count: number): boolean {
    for (let now; (now = Atomics.load(this.words, SWITCH)) >= 0;) {
      const raised = Math.min(count, NEVER);
      if (now >= raised || Atomics.compareExchange(this.words, SWITCH, now, raised) === now) {
        return true;
      }
    }
    return false;
  }
}

function wordOf(index: number, word: number): number {
  return LINE_WORDS + index * MEMBER_WORDS + word;
}
