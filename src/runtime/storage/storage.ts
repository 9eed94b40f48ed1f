/** Bytes at offsets: a file on a host, and memory in a browser tab or the simulator. */
export interface Storage {
  /** Fills `into`. What was never written reads as zeros. */
  read(offset: number, into: Uint8Array): void;
  write(offset: number, bytes: Uint8Array): void;
}

/** Where some bytes lie in a `Storage`. */
export interface Extent {
  offset: number;
  length: number;
}

export function readExtent(
  storage: Pick<Storage, "read">,
  { offset, length }: Extent,
): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length);
  storage.read(offset, bytes);
  return bytes;
}

const PAGE_BYTES = 64 * 1024;

export class MemoryStorage implements Storage {
  private readonly pages: Uint8Array[] = [];

  read(offset: number, into: Uint8Array): void {
    this.visit(offset, into, (stored, own) => own.set(stored));
  }

  write(offset: number, bytes: Uint8Array): void {
    this.visit(offset, bytes, (stored, own) => stored.set(own));
  }

  /** Pairs each piece of `bytes` with the piece of a page that it belongs to. */
  private visit(
    offset: number,
    bytes: Uint8Array,
    copy: (stored: Uint8Array, own: Uint8Array) => void,
  ): void {
    for (let at = 0; at < bytes.length;) {
      const page = this.pages[Math.floor((offset + at) / PAGE_BYTES)] ??= new Uint8Array(
        PAGE_BYTES,
      );
      const stored = page.subarray((offset + at) % PAGE_BYTES).subarray(0, bytes.length - at);
      copy(stored, bytes.subarray(at, at += stored.length));
    }
  }
}

/** About a millisecond of hashing or copying. */
export const PIECE_BYTES = 2 ** 20;

/** Bytes that are elsewhere, and too many to copy at once. */
export interface Pieces {
  length: number;
  /** The next `PIECE_BYTES` from this offset, or all that is left. */
  read(offset: number): Promise<Uint8Array>;
}
