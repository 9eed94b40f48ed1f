import ln from "@stdlib/math-base-special-ln";

/** A task's own stream of random numbers. It depends only on the job's seed and the task's index. */
export interface Random {
  /** Uniform in [0, 1), with 53 random bits. */
  (): number;
  /** Standard normal, with the same bits on every engine. */
  normal(): number;
}

const TWO_32 = 2 ** 32;

/** The high half of a 32 × 32-bit product. The double is off by at most 2¹¹, which rounding removes. */
function high(a: number, b: number, low: number): number {
  return Math.round(((a >>> 0) * (b >>> 0) - (low >>> 0)) / TWO_32);
}

/** Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): encrypts `block` in place. */
export function philox(block: Uint32Array, key0: number, key1: number): void {
  let a = block[0] | 0, b = block[1] | 0, c = block[2] | 0, d = block[3] | 0;
  for (let round = 0; round < 10; round++) {
    const lowA = Math.imul(0xd2511f53, a);
    const lowC = Math.imul(0xcd9e8d57, c);
    const highA = high(0xd2511f53, a, lowA);
    a = high(0xcd9e8d57, c, lowC) ^ b ^ key0;
    b = lowC;
    c = highA ^ d ^ key1;
    d = lowA;
    key0 = key0 + 0x9e3779b9 | 0;
    key1 = key1 + 0xbb67ae85 | 0;
  }
  block[0] = a;
  block[1] = b;
  block[2] = c;
  block[3] = d;
}

const block = new Uint32Array(4);

/** The key is the seed, and the counter is (draw, index), so no two streams can overlap. */
export function randomStream(seed: number, index: number): Random {
  let blocks = 0;
  let spare = -1;
  let spareNormal: number | undefined;
  const random = (): number => {
    const kept = spare;
    spare = -1;
    if (kept >= 0) return kept;
    block[0] = blocks;
    block[1] = blocks++ / TWO_32;
    block[2] = index;
    block[3] = index / TWO_32;
    philox(block, seed | 0, seed / TWO_32 | 0);
    spare = ((block[2] >>> 5) * 2 ** 26 + (block[3] >>> 6)) / 2 ** 53;
    return ((block[0] >>> 5) * 2 ** 26 + (block[1] >>> 6)) / 2 ** 53;
  };
  // Marsaglia's polar method. Square roots are exact everywhere; the engines' logarithms are not.
  random.normal = (): number => {
    const kept = spareNormal;
    spareNormal = undefined;
    if (kept !== undefined) return kept;
    while (true) {
      const x = 2 * random() - 1;
      const y = 2 * random() - 1;
      const square = x * x + y * y;
      if (square >= 1 || square === 0) continue;
      const scale = Math.sqrt(-2 * ln(square) / square);
      spareNormal = y * scale;
      return x * scale;
    }
  };
  return random;
}
