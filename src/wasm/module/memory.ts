/** A module's memory, as its imports use it. Every access is checked. */

/** The lowest addresses hold nothing, so that a null pointer with a small offset is recognised. */
export const NULL_BYTES = 1024;

/** So much lies below the stack, and stays zero unless an array is written through a null pointer. */
export const UNUSED_BYTES = 2 ** 20;

/** A pointer from the module leads outside its memory, or is null. */
export class BadPointer extends Error {
  constructor(address: number, length: number) {
    const place = `${length} ${length === 1 ? "byte" : "bytes"} at 0x${address.toString(16)}`;
    super(
      address >= 0 && address < NULL_BYTES
        ? "a pointer is null"
        : `a pointer is invalid: the program's memory does not hold ${place}`,
    );
  }
}

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/**
 * Pointers are given as imports get them, and so are negative from 2 GiB on. When the memory grows,
 * every view of it becomes empty. So a view must not be kept while the module's code runs.
 */
export class Memory {
  private all = new Uint8Array(0);
  private words = new DataView(new ArrayBuffer(0));

  constructor(private readonly memory: { readonly buffer: ArrayBuffer }) {}

  get bytes(): Uint8Array<ArrayBuffer> {
    if (this.all.length === 0) {
      this.all = new Uint8Array(this.memory.buffer);
      this.words = new DataView(this.memory.buffer);
    }
    return this.all;
  }

  /** The address that a pointer stands for. Throws unless `length` bytes lie there. */
  check(pointer: number, length: number): number {
    const address = pointer >>> 0;
    const { bytes } = this;
    if (length === 0) return 0;
    if (address < NULL_BYTES || address + length > bytes.length) {
      throw new BadPointer(address, length);
    }
    return address;
  }

  /** Whether any byte below `end` is not zero. */
  holdsData(end: number): boolean {
    const words = new Int32Array(this.bytes.buffer, 0, end / 4);
    for (let at = 0; at < words.length; at++) if (words[at] !== 0) return true;
    return false;
  }

  view(pointer: number, length: number): Uint8Array {
    const address = this.check(pointer, length);
    return this.all.subarray(address, address + length);
  }

  /** For reading and writing the fields of a struct. */
  struct(pointer: number, length: number): DataView {
    const address = this.check(pointer, length);
    return new DataView(this.all.buffer, address, length);
  }

  int(pointer: number): number {
    const address = this.check(pointer, 4);
    return this.words.getInt32(address, true);
  }

  setInt(pointer: number, value: number | boolean): void {
    const address = this.check(pointer, 4);
    this.words.setInt32(address, Number(value), true);
  }

  setInt64(pointer: number, value: number | bigint): void {
    const address = this.check(pointer, 8);
    this.words.setBigInt64(address, BigInt(value), true);
  }

  ints(pointer: number, count: number): number[] {
    const address = this.check(pointer, 4 * count);
    const values: number[] = [];
    for (let at = 0; at < count; at++) values.push(this.words.getInt32(address + 4 * at, true));
    return values;
  }

  setInts(pointer: number, values: readonly (number | boolean)[]): void {
    const address = this.check(pointer, 4 * values.length);
    values.forEach((value, at) => this.words.setInt32(address + 4 * at, Number(value), true));
  }

  /** A string of C, or `length` bytes of text. */
  text(pointer: number, length?: number): string {
    if (length !== undefined) return decoder.decode(this.view(pointer, length));
    const address = this.check(pointer, 1);
    const end = this.all.indexOf(0, address);
    return this.text(address, (end < 0 ? this.all.length + 1 : end) - address);
  }

  /** Writes a string of C, cut to fit `room` bytes with its final zero. Returns its length. */
  setText(pointer: number, text: string, room: number): number {
    const encoded = encoder.encode(text).subarray(0, room - 1);
    const target = this.view(pointer, encoded.length + 1);
    target.set(encoded);
    target[encoded.length] = 0;
    return encoded.length;
  }
}
