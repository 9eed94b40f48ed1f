import { concat, viewBehind } from "../../wire/bytes.ts";
import { malformed } from "../../wire/errors.ts";
import { MAX_PACKET_BYTES } from "../../wire/limits.ts";

/**
 * Prefixes bytes with their length. Packets need no such prefix, since their header starts with
 * one.
 */
export function toRecord(...parts: Uint8Array[]): Uint8Array {
  const record = concat(parts, 4);
  viewBehind(record).setUint32(record.byteOffset, record.length, true);
  return record;
}

/** Cuts a byte stream into records, each of which starts with its whole length in 32 bits. */
export class RecordSplitter {
  private partial = new Uint8Array(4);
  private filled = 0;
  private hasLength = false;

  constructor(
    private readonly deliver: (record: Uint8Array) => void,
    private readonly maxBytes = MAX_PACKET_BYTES,
  ) {}

  push(chunk: Uint8Array): void {
    let at = 0;
    while (at < chunk.length) {
      const length = this.filled === 0 && at + 4 <= chunk.length
        ? this.lengthAt(chunk, at)
        : Infinity;
      if (at + length <= chunk.length) {
        this.deliver(chunk.subarray(at, at += length));
        continue;
      }
      const taken = chunk.subarray(at, at + this.partial.length - this.filled);
      this.partial.set(taken, this.filled);
      this.filled += taken.length;
      at += taken.length;
      if (this.filled === this.partial.length) this.advance();
    }
  }

  private advance(): void {
    const full = this.partial;
    this.hasLength = !this.hasLength;
    this.partial = new Uint8Array(this.hasLength ? this.lengthAt(full, 0) : 4);
    if (this.hasLength) return this.partial.set(full);
    this.filled = 0;
    this.deliver(full);
  }

  private lengthAt(bytes: Uint8Array, at: number): number {
    const length = (bytes[at] | bytes[at + 1] << 8 | bytes[at + 2] << 16 | bytes[at + 3] << 24) >>>
      0;
    if (length <= 4 || length > this.maxBytes) throw malformed(`a record of ${length} bytes`);
    return length;
  }
}
