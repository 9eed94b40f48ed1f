import { BLOCK, type KernelName, kernels } from "./kernels.ts";

/** How much of its first block a sequence computes, each time that it runs out. */
const FIRST_SIZES = [8, 64, 256, BLOCK];
/** Below this many numbers, a loop copies them faster than `set` with a new view. */
const SHORT_COPY = 128;
const SLAB_SIZE = 16 * BLOCK;

/** Sequences take their buffers from here: a typed array each would cost more than a short task. */
let slab = new Float64Array(0);
let slabUsed = 0;

/**
 * Reads one kernel's numbers for a seed and a stream, in order. Its only state is its position:
 * the buffer holds the start of the present block, and can be computed again at any time. The
 * buffer starts small, so that a task that draws a few numbers does not pay for a whole block.
 */
export class Sequence {
  /** The buffer is this array's elements from `start` up to `end`. */
  #numbers = slab;
  #start = 0;
  #end = 0;
  /** Where the next number is. It may be past the end. */
  #at = 0;
  #block = 0;

  readonly #kernel: KernelName;
  readonly #seed: number;
  readonly #stream: number;

  constructor(kernel: KernelName, seed: number, stream: number) {
    this.#kernel = kernel;
    this.#seed = seed;
    this.#stream = stream;
  }

  /** How many numbers have been read. */
  get position(): number {
    return this.#block * BLOCK + this.#at - this.#start;
  }

  set position(position: number) {
    this.#block = Math.floor(position / BLOCK);
    this.#at = position % BLOCK | 0;
    this.#start = this.#end = 0;
  }

  read(): number {
    if (this.#at >= this.#end) this.#refill();
    return this.#numbers[this.#at++];
  }

  /** Gives the same numbers as calling `read` for each element. */
  readInto(array: Float64Array): void {
    let filled = 0;
    while (filled < array.length) {
      if (this.#at - this.#start === BLOCK && array.length - filled >= BLOCK) {
        // The present block has been used up, so the next can go straight to the array.
        array.set(this.#generate(++this.#block, BLOCK), filled);
        filled += BLOCK;
        continue;
      }
      if (this.#at >= this.#end) this.#refill();
      const numbers = this.#numbers;
      const at = this.#at;
      const count = Math.min(this.#end - at, array.length - filled);
      if (count > SHORT_COPY) array.set(numbers.subarray(at, at + count), filled);
      else for (let step = 0; step < count; step++) array[filled + step] = numbers[at + step];
      filled += count;
      this.#at += count;
    }
  }

  #refill(): void {
    let offset = this.#at - this.#start;
    if (offset === BLOCK) {
      this.#block++;
      offset = 0;
    }
    const size = this.#block > 0 ? BLOCK : FIRST_SIZES.find((size) => size > offset)!;
    if (this.#end - this.#start !== size) this.#allocate(size);
    const numbers = this.#numbers;
    const start = this.#start;
    const output = this.#generate(this.#block, size);
    if (size === BLOCK) numbers.set(output, start);
    else for (let at = offset; at < size; at++) numbers[start + at] = output[at];
    this.#at = start + offset;
  }

  #allocate(size: number): void {
    if (slabUsed + size > slab.length) {
      slab = new Float64Array(SLAB_SIZE);
      slabUsed = 0;
    }
    this.#numbers = slab;
    this.#start = slabUsed;
    this.#end = slabUsed += size;
  }

  #generate(block: number, count: number): Float64Array {
    const loaded = kernels();
    loaded[this.#kernel](this.#seed, this.#stream, block, count);
    return loaded.output;
  }
}
