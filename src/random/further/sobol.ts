/**
 * Sobol points in Gray code order, with Matoušek's linear scramble and a random digital shift. Each
 * point alone is uniform, so the mean over one scramble has no bias. The bits may never change.
 */
import { normalQuantile } from "../../math/normal.ts";
import { badArgument } from "../../wire/errors.ts";
import type { Source } from "../distributions.ts";
import { SOBOL_TABLE } from "./sobol_table.ts";

/** Points that fill a cube more evenly than random ones. Take a power of two of them. */
export interface SobolPoints {
  readonly dimensions: number;
  /** The next point, with each coordinate between 0 and 1. It fills `into`, or else a new array. */
  next(into?: Float64Array): Float64Array;
  /** The same with each coordinate turned into a standard normal number. */
  nextNormal(into?: Float64Array): Float64Array;
}

const MAX_DIMENSIONS = 4096;
/** The binary digits of a coordinate that differ from point to point. */
const DIGITS = 32;
const TWO_32 = 4294967296;
const MAX_POINTS = TWO_32;
/** With this many more random digits, which all points share, a coordinate has 52. */
const LOW_STEPS = 1048576;

/** The direction numbers of each dimension in turn, with their first digit in the highest bit. */
function* readDirections(): Generator<Int32Array> {
  const bytes = atob(SOBOL_TABLE);
  let position = 0;
  const read = (count: number): number => {
    let value = 0;
    for (const end = position + count; position < end; position++) {
      value = value << 1 | bytes.charCodeAt(position >> 3) >> (7 - position % 8) & 1;
    }
    return value;
  };
  yield new Int32Array(DIGITS).map((_, at) => 1 << (31 - at));
  while (true) {
    const degree = read(4) + 1;
    const coefficients = read(degree - 1);
    const numbers = new Int32Array(DIGITS);
    for (let at = 0; at < degree; at++) numbers[at] = (2 * read(at) + 1) << (31 - at);
    for (let at = degree; at < DIGITS; at++) {
      numbers[at] = numbers[at - degree] ^ numbers[at - degree] >>> degree;
      for (let back = 1; back < degree; back++) {
        if (coefficients >> (degree - 1 - back) & 1) numbers[at] ^= numbers[at - back];
      }
    }
    yield numbers;
  }
}

/** The table is read only as far as it is needed. */
const directions: Int32Array[] = [];
const unread = readDirections();

export class Sobol implements SobolPoints {
  /** For each dimension, the columns of a random triangular matrix that mixes its digits. */
  readonly #matrices: Int32Array;
  /** For each digit of the Gray code that has come up, every dimension's scrambled direction number. */
  readonly #steps: Int32Array[] = [];
  /** The last point's digits. */
  readonly #digits: Int32Array;
  /** What each coordinate has below those. It is never 0, so that no coordinate is. */
  readonly #lowParts: Float64Array;
  #count = 0;

  constructor(readonly dimensions: number, uniforms: Source) {
    if (!(Number.isInteger(dimensions) && dimensions >= 1 && dimensions <= MAX_DIMENSIONS)) {
      const rule = `a whole number from 1 to ${MAX_DIMENSIONS}`;
      throw badArgument("dimensions", "rng.sobol", rule, dimensions);
    }
    while (directions.length < dimensions) directions.push(unread.next().value);
    const word = (): number => uniforms.read() * TWO_32 | 0;
    const perDimension = { length: dimensions };
    this.#matrices = new Int32Array(dimensions * DIGITS).map((_, at) =>
      (word() | 1 << 31) >>> at % DIGITS
    );
    this.#digits = Int32Array.from(perDimension, word);
    this.#lowParts = Float64Array.from(
      perDimension,
      () => (Math.floor(uniforms.read() * LOW_STEPS) + 0.5) / LOW_STEPS,
    );
  }

  next(into?: Float64Array): Float64Array {
    return this.#advance(into, "points.next");
  }

  nextNormal(into?: Float64Array): Float64Array {
    const point = this.#advance(into, "points.nextNormal");
    for (let at = 0; at < point.length; at++) point[at] = normalQuantile(point[at]);
    return point;
  }

  #advance(into: Float64Array | undefined, call: string): Float64Array {
    const { dimensions } = this;
    const point = into ?? new Float64Array(dimensions);
    if (!(point instanceof Float64Array) || point.length !== dimensions) {
      throw badArgument("into", call, `a Float64Array of length ${dimensions}`, into);
    }
    if (this.#count === MAX_POINTS) throw new RangeError("One rng.sobol() has only 2³² points");
    const count = this.#count++;
    const digits = this.#digits;
    const lowParts = this.#lowParts;
    if (count > 0) {
      const lowestBit = 31 - Math.clz32(count & -count);
      const step = this.#steps[lowestBit] ??= this.#scrambled(lowestBit);
      for (let at = 0; at < dimensions; at++) digits[at] ^= step[at];
    }
    for (let at = 0; at < dimensions; at++) {
      point[at] = ((digits[at] >>> 0) + lowParts[at]) / TWO_32;
    }
    return point;
  }

  /** Multiplies each dimension's direction number by its matrix, modulo 2. */
  #scrambled(bit: number): Int32Array {
    return new Int32Array(this.dimensions).map((_, dimension) => {
      const direction = directions[dimension][bit];
      let product = 0;
      for (let digit = 0; digit <= bit; digit++) {
        if (direction << digit < 0) product ^= this.#matrices[dimension * DIGITS + digit];
      }
      return product;
    });
  }
}
