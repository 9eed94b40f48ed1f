import { malformed } from "../../wire/errors.ts";
import { type Extent, PIECE_BYTES, readExtent, type Storage } from "./storage.ts";

/** Bytes that stay where they are stored. They can be gone through more than once. */
export class StoredBytes implements Iterable<Uint8Array> {
  constructor(private readonly storage: Pick<Storage, "read">, private readonly extent: Extent) {}

  static of(bytes: Uint8Array): StoredBytes {
    const read = (offset: number, into: Uint8Array): void =>
      into.set(bytes.subarray(offset, offset + into.length));
    return new StoredBytes({ read }, { offset: 0, length: bytes.length });
  }

  get length(): number {
    return this.extent.length;
  }

  slice(start: number, length: number): StoredBytes {
    const isInside = start >= 0 && length >= 0 && start + length <= this.length;
    if (!isInside) throw malformed("a part of a long result lies outside it");
    return new StoredBytes(this.storage, { offset: this.extent.offset + start, length });
  }

  whole(): Uint8Array {
    return readExtent(this.storage, this.extent);
  }

  *[Symbol.iterator](): Generator<Uint8Array> {
    for (let at = 0; at < this.length; at += PIECE_BYTES) {
      yield this.slice(at, Math.min(PIECE_BYTES, this.length - at)).whole();
    }
  }
}
