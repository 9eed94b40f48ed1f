/**
 * How the codec carries an `Rng`. Shipped code has its own copy of that class, and most processes
 * never load it, so both ends find each other through a global symbol and not through an import.
 */

/** All that there is to an `Rng`: its seed, its stream, and how many numbers it has drawn. */
export type RngState = [seed: number, stream: number, uniforms: number, normals: number];

/**
 * The key of an `Rng`'s state, and on `globalThis` of the function that restores an `Rng` from it.
 */
export const RNG_STATE: unique symbol = Symbol.for("skein.rng");

/** Stands for an `Rng` in a thread that only passes it on. */
class StoredRng {
  readonly [RNG_STATE]: RngState;

  constructor(state: RngState) {
    this[RNG_STATE] = state;
  }
}

export function registerRng(restore: (state: RngState) => object): void {
  Reflect.set(globalThis, RNG_STATE, restore);
}

export function restoreRng(state: RngState): object {
  return Reflect.get(globalThis, RNG_STATE)?.(state) ?? new StoredRng(state);
}
