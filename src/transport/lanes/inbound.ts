/**
 * Puts a lane's stream together again at the receiver, and cuts it into frames.
 *
 * Each byte may come from the socket, over the link, or both. Neither way ever skips a byte that has
 * not arrived by the other, so taking each offset once, from whichever is first, gives every frame
 * exactly once and in order.
 */
import { NO_BYTES } from "../../wire/bytes.ts";
import { malformed } from "../../wire/errors.ts";
import { bodyLength, checkFrame, type Frame, readHeader } from "../../wire/frame.ts";
import { EAGER_BYTES } from "../../wire/limits.ts";
import { ACK_BYTES, RECORD_HEADER_BYTES } from "./send_log.ts";

/** Room for an unfinished record, and for `ROOM_BYTES` more. */
const BUFFER_BYTES = 3 * EAGER_BYTES;
const ROOM_BYTES = EAGER_BYTES;
const NO_VIEW = new DataView(NO_BYTES.buffer);

export class Inbound {
  /** How many bytes of the stream have arrived. */
  received = 0;
  /** The acknowledgement in the latest record. */
  ack = 0;
  private bytes = NO_BYTES;
  private view = NO_VIEW;
  /** The part of `bytes` that `next` has not yet returned. */
  private start = 0;
  private end = 0;

  constructor(readonly laneId: number) {}

  /** Where to put the next bytes. Call `next` until it has no frame before calling this again. */
  room(): Uint8Array {
    if (this.bytes === NO_BYTES) {
      this.bytes = new Uint8Array(BUFFER_BYTES);
      this.view = new DataView(this.bytes.buffer);
    }
    if (this.start === this.end) this.start = this.end = 0;
    else if (this.end + ROOM_BYTES > BUFFER_BYTES) {
      this.bytes.copyWithin(0, this.start, this.end);
      this.end -= this.start;
      this.start = 0;
    }
    return this.end === 0 ? this.bytes : this.bytes.subarray(this.end);
  }

  /** Takes `length` bytes that have been put in `room`, and that begin at `offset`. */
  filled(offset: number, length: number): void {
    const known = Math.min(this.received - offset, length);
    if (known > 0) this.bytes.copyWithin(this.end, this.end + known, this.end + length);
    this.end += length - known;
    this.received += length - known;
  }

  /** Takes bytes that came over the link. */
  add(offset: number, bytes: Uint8Array): void {
    if (offset > this.received || bytes.length > ROOM_BYTES) {
      throw malformed("a lane's stream has a gap");
    }
    this.room().set(bytes);
    this.filled(offset, bytes.length);
  }

  /** The next whole frame, whose body is valid until `room` is called. Throws if it is malformed. */
  next(): Frame | undefined {
    const { start, view } = this;
    if (this.end - start < RECORD_HEADER_BYTES) return undefined;
    const length = bodyLength(view, start + ACK_BYTES);
    if (length > EAGER_BYTES) throw malformed(`a lane's frame has ${length} bytes`);
    const at = start + RECORD_HEADER_BYTES;
    if (at + length > this.end) return undefined;
    this.start = at + length;
    this.ack = view.getFloat64(start, true);
    const body = length === 0 ? NO_BYTES : this.bytes.subarray(at, at + length);
    return checkFrame(readHeader(view, start + ACK_BYTES, body));
  }

  /** Frees the buffer, unless it holds part of a record. */
  trim(): void {
    if (this.start < this.end) return;
    this.bytes = NO_BYTES;
    this.view = NO_VIEW;
  }
}
