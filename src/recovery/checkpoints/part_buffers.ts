/**
 * Reuses the buffers of large checkpoint parts. Left to the garbage collector, several dead copies
 * of the state would pile up before any was freed, and shared buffers might not be freed at all.
 */

/** A smaller part gets a buffer of its own, and always stays in memory. */
export const LARGE_PART_BYTES = 64 * 1024;
/** Room for a state that grows. Memory that is never written costs nothing. */
const HEADROOM = 1.25;

export class PartBuffers {
  /** How many holders each buffer has. One with none is free. */
  private readonly holders = new Map<ArrayBufferLike, number>();

  /** Without `allocate`, nothing is reused. */
  constructor(private readonly allocate?: (bytes: number) => ArrayBufferLike) {}

  get reuses(): boolean {
    return this.allocate !== undefined;
  }

  /** Bytes of unknown contents, which the caller holds until it calls `release`. */
  take(length: number): Uint8Array {
    if (this.allocate === undefined || length < LARGE_PART_BYTES) return new Uint8Array(length);
    const free = [...this.holders.keys()].filter((buffer) => this.holders.get(buffer) === 0)
      .sort((a, b) => a.byteLength - b.byteLength);
    let buffer = free.find(({ byteLength }) => byteLength >= length);
    if (buffer === undefined) {
      this.holders.delete(free[0]);
      buffer = this.allocate(Math.ceil(length * HEADROOM));
    }
    this.holders.set(buffer, 1);
    return new Uint8Array(buffer, 0, length);
  }

  hold(bytes: Uint8Array): void {
    this.count(bytes, 1);
  }

  release(bytes: Uint8Array): void {
    this.count(bytes, -1);
  }

  /** Gives the free buffers up to the garbage collector. */
  clear(): void {
    for (const [buffer, count] of this.holders) if (count === 0) this.holders.delete(buffer);
  }

  private count({ buffer }: Uint8Array, change: number): void {
    const count = this.holders.get(buffer);
    if (count !== undefined) this.holders.set(buffer, count + change);
  }
}
