import ln from "@stdlib/math-base-special-ln";
import { Sequence } from "./sequence.ts";

/**
 * A task's own stream of random numbers. It depends only on the job's seed and the task's index.
 * `rng` is faster, and has more distributions.
 */
export interface Random {
  /** Uniform in [0, 1), with 53 random bits. */
  (): number;
  /** Standard normal, with the same bits on every engine. */
  normal(): number;
}

/** How many uniform numbers a stream has read, and the normal one that it has kept, or NaN. */
export type RandomPosition = [uniforms: number, normal: number];

/** Called with this key, a stream's `normal` returns the stream's position. */
const POSITION = Symbol();

export function randomPosition(random: Random): RandomPosition {
  return (random.normal as (key: symbol) => unknown)(POSITION) as RandomPosition;
}

/** Philox with the seed as its key and (draw, index) as its counter, so no two streams overlap. */
export function randomStream(seed: number, index: number, position?: RandomPosition): Random {
  const uniforms = new Sequence("philoxUniforms", seed, index);
  // In an object, since a number that a closure holds is allocated anew at each change.
  const spare = { normal: NaN };
  if (position !== undefined) [uniforms.position, spare.normal] = position;
  const random = (): number => uniforms.read();
  // Marsaglia's polar method. Square roots are exact everywhere; the engines' logarithms are not.
  random.normal = (key?: symbol): number => {
    // A method of its own would cost every task one more closure.
    if (key === POSITION) return [uniforms.position, spare.normal] as never;
    const kept = spare.normal;
    spare.normal = NaN;
    if (!Number.isNaN(kept)) return kept;
    while (true) {
      const x = 2 * uniforms.read() - 1;
      const y = 2 * uniforms.read() - 1;
      const square = x * x + y * y;
      if (square >= 1 || square === 0) continue;
      const scale = Math.sqrt(-2 * ln(square) / square);
      spare.normal = y * scale;
      return x * scale;
    }
  };
  return random;
}
