/**
 * A buffer that one thread fills and another watches. If the first gets stuck in a loop, the second
 * can still pass on what it had written.
 */
export const WATCHED_BYTES = 1024 * 1024;

/** The buffer starts with two words: how often it has been emptied, and its length. */
const [ROUND, LENGTH, HEADER_BYTES] = [0, 1, 8];
const WATCH_MS = 400;

export class WatchedBuffer {
  readonly bytes: Uint8Array;
  private readonly words: Int32Array;

  /** Without `memory`, nobody can watch it. */
  constructor(memory: ArrayBufferLike = new ArrayBuffer(WATCHED_BYTES)) {
    this.words = new Int32Array(memory, 0, 2);
    this.bytes = new Uint8Array(memory, HEADER_BYTES);
  }

  /** Shows the watcher that the first `length` bytes are written. They must not change after that. */
  publish(length: number): void {
    Atomics.store(this.words, LENGTH, length);
  }

  clear(): void {
    this.publish(0);
    Atomics.add(this.words, ROUND, 1);
  }
}

/**
 * Calls `onStall` with a copy of the contents once they have stayed the same for a while, and with
 * nothing when they have changed again. Returns a function that stops watching.
 */
export function watchBuffer(
  memory: ArrayBufferLike,
  onStall: (contents: Uint8Array | undefined) => void,
): () => void {
  const words = new Int32Array(memory, 0, 2);
  let [before, isStalled] = ["", false];
  const timer = setInterval(() => {
    const [round, length] = [Atomics.load(words, ROUND), Atomics.load(words, LENGTH)];
    const isSame = before === `${round} ${length}` && length > 0;
    before = `${round} ${length}`;
    if (isSame === isStalled) return;
    const contents = new Uint8Array(memory, HEADER_BYTES).slice(0, isSame ? length : 0);
    // The writer may have started afresh during the copy.
    isStalled = isSame && Atomics.load(words, ROUND) === round;
    onStall(isStalled ? contents : undefined);
  }, WATCH_MS);
  return () => clearInterval(timer);
}
