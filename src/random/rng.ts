import { badArgument } from "../wire/errors.ts";
import { registerRng, RNG_STATE, type RngState } from "../wire/rng_state.ts";
import * as draw from "./distributions.ts";
import { further } from "./further/load.ts";
import type { SobolPoints } from "./further/sobol.ts";
import {
  checkFillable,
  checkInterval,
  finite,
  natural,
  notNegative,
  positive,
  sumOfWeights,
} from "./parameters.ts";
import { Sequence } from "./sequence.ts";

/** An array that `fillUniform` and `fillNormal` can fill. A `Float64Array` is the fastest. */
export type Fillable = Float64Array | Float32Array | number[];

/**
 * A stream of random numbers. They depend only on the seed, the stream's number and the calls that
 * have been made, and have the same bits on every engine. It can be sent, and be part of a
 * checkpoint. A wrong parameter throws a `RangeError` or a `TypeError` that names it.
 */
export interface Rng {
  /** Uniform from `low` up to, but not including, `high`. By default in [0, 1), with 52 bits. */
  uniform(): number;
  uniform(low: number, high: number): number;
  /** Normal, by default with mean 0 and standard deviation 1. */
  normal(mean?: number, sd?: number): number;
  /** Exponential with the mean `scale`, by default 1. */
  exponential(scale?: number): number;
  /** Gamma with the mean `shape * scale`. The scale is 1 by default. */
  gamma(shape: number, scale?: number): number;
  /** Beta, from 0 to 1, with the mean `a / (a + b)`. */
  beta(a: number, b: number): number;
  /** Poisson: a count of events with this mean. */
  poisson(mean: number): number;
  /** The successes among `n` trials, each of which has the probability `p`. */
  binomial(n: number, p: number): number;
  /** Student's t with `df` degrees of freedom. */
  studentT(df: number): number;
  /** A number whose logarithm is normal with this mean and deviation, by default 0 and 1. */
  logNormal(mean?: number, sd?: number): number;
  /** Weibull. The scale is 1 by default. */
  weibull(shape: number, scale?: number): number;
  /** Chi-squared with `df` degrees of freedom. */
  chiSquared(df: number): number;
  /** Dirichlet: shares that add up to 1, whose means are in proportion to `alphas`. */
  dirichlet(alphas: ArrayLike<number>): number[];
  /** How many of `n` trials fall on each outcome, whose probabilities are in proportion to `weights`. */
  multinomial(n: number, weights: ArrayLike<number>): number[];
  /**
   * Correlated normal numbers. `covariance` is a list of rows, symmetric and positive definite. It is
   * factored only once if the same object is passed each time.
   */
  multivariateNormal(mean: ArrayLike<number>, covariance: ArrayLike<ArrayLike<number>>): number[];
  /**
   * Sobol points in up to 4,096 dimensions, scrambled anew by each call. They are not independent of
   * each other, so a task returns one mean over all of them.
   */
  sobol(dimensions: number): SobolPoints;
  /** A whole number from `low` up to, but not including, `high`. */
  integer(low: number, high: number): number;
  /** One of the items: all equally likely, or in proportion to `weights`. */
  choice<Item>(items: ArrayLike<Item>, weights?: ArrayLike<number>): Item;
  /** Puts an array or a typed array in random order, and returns it. */
  shuffle<List extends { length: number; [index: number]: unknown }>(array: List): List;
  /** Sets each element as `uniform` would, only faster, and returns the array. */
  fillUniform<List extends Fillable>(array: List): List;
  fillUniform<List extends Fillable>(array: List, low: number, high: number): List;
  /** Sets each element as `normal` would, only faster, and returns the array. */
  fillNormal<List extends Fillable>(array: List, mean?: number, sd?: number): List;
}

const MAX_POISSON_MEAN = 1e15;
const FLOAT32_STEPS = 2 ** 24;

/**
 * Uniform and normal numbers come from sequences of their own, so each can be made in bulk. The
 * generator is itself the sequence of the normal ones, which saves `normal` a tenth of its time.
 */
export class Generator extends Sequence implements Rng {
  readonly #seed: number;
  readonly #stream: number;
  readonly #uniforms: Sequence;

  constructor(seed: number, stream: number) {
    super("normals", seed, stream);
    this.#seed = seed;
    this.#stream = stream;
    this.#uniforms = new Sequence("uniforms", seed, stream);
  }

  static restore([seed, stream, uniforms, normals]: RngState): Generator {
    const rng = createRng(seed, stream) as Generator;
    rng.#uniforms.position = natural("position", "restore", uniforms);
    rng.position = natural("position", "restore", normals);
    return rng;
  }

  get [RNG_STATE](): RngState {
    return [this.#seed, this.#stream, this.#uniforms.position, this.position];
  }

  uniform(low?: number, high?: number): number {
    if (low === undefined && high === undefined) return this.#uniforms.read();
    checkInterval("rng.uniform", low, high);
    return within(low!, high!, this.#uniforms.read());
  }

  normal(mean?: number, sd?: number): number {
    if (mean === undefined && sd === undefined) return this.read();
    return finite("mean", "rng.normal", mean ?? 0) +
      notNegative("sd", "rng.normal", sd ?? 1) * this.read();
  }

  exponential(scale = 1): number {
    return notNegative("scale", "rng.exponential", scale) * draw.exponential(this.#uniforms);
  }

  gamma(shape: number, scale = 1): number {
    positive("shape", "rng.gamma", shape);
    return notNegative("scale", "rng.gamma", scale) *
      draw.gamma(this.#uniforms, this, shape);
  }

  beta(a: number, b: number): number {
    positive("a", "rng.beta", a);
    return draw.beta(this.#uniforms, this, a, positive("b", "rng.beta", b));
  }

  poisson(mean: number): number {
    if (notNegative("mean", "rng.poisson", mean) > MAX_POISSON_MEAN) {
      throw badArgument("mean", "rng.poisson", "at most 1e15", mean);
    }
    return draw.poisson(this.#uniforms, mean);
  }

  binomial(n: number, p: number): number {
    natural("n", "rng.binomial", n);
    if (!(typeof p === "number" && p >= 0 && p <= 1)) {
      throw badArgument("p", "rng.binomial", "a number from 0 to 1", p);
    }
    return draw.binomial(this.#uniforms, n, p);
  }

  studentT(df: number): number {
    return further().studentT(this, df);
  }

  logNormal(mean = 0, sd = 1): number {
    return further().logNormal(this, mean, sd);
  }

  weibull(shape: number, scale = 1): number {
    return further().weibull(this, shape, scale);
  }

  chiSquared(df: number): number {
    return further().chiSquared(this, df);
  }

  dirichlet(alphas: ArrayLike<number>): number[] {
    return further().dirichlet(this, alphas);
  }

  multinomial(n: number, weights: ArrayLike<number>): number[] {
    return further().multinomial(this, n, weights);
  }

  multivariateNormal(mean: ArrayLike<number>, covariance: ArrayLike<ArrayLike<number>>): number[] {
    return further().multivariateNormal(this, mean, covariance);
  }

  sobol(dimensions: number): SobolPoints {
    const { Sobol } = further();
    return new Sobol(dimensions, this.#uniforms);
  }

  integer(low: number, high: number): number {
    if (!Number.isSafeInteger(low)) throw badArgument("low", "rng.integer", "a whole number", low);
    if (!(Number.isInteger(high) && high > low && high <= 2 ** 53 && high - low <= 2 ** 53)) {
      throw badArgument("high", "rng.integer", `a whole number above ${low}, by 2⁵³ at most`, high);
    }
    return low + draw.below(this.#uniforms, high - low);
  }

  choice<Item>(items: ArrayLike<Item>, weights?: ArrayLike<number>): Item {
    if (!(items?.length > 0) || typeof items === "function") {
      throw badArgument("items", "rng.choice", "a list that is not empty", items);
    }
    if (weights === undefined) return items[draw.below(this.#uniforms, items.length)];
    if (weights?.length !== items.length) {
      const rule = `a list of ${items.length}, one for each item`;
      throw badArgument("weights", "rng.choice", rule, weights);
    }
    const target = sumOfWeights("rng.choice", weights) * this.#uniforms.read();
    let chosen = 0;
    for (let at = 0, sum = 0; at < weights.length && sum <= target; sum += weights[at++]) {
      if (weights[at] > 0) chosen = at;
    }
    return items[chosen];
  }

  shuffle<List extends { length: number; [index: number]: unknown }>(array: List): List {
    if (typeof array !== "object" || !(array?.length >= 0)) {
      throw badArgument("array", "rng.shuffle", "an array or a typed array", array);
    }
    for (let last = array.length - 1; last > 0; last--) {
      const other = draw.below(this.#uniforms, last + 1);
      const item = array[last];
      array[last] = array[other];
      array[other] = item;
    }
    return array;
  }

  fillUniform<List extends Fillable>(array: List, low?: number, high?: number): List {
    const isUnit = low === undefined && high === undefined;
    if (!isUnit) checkInterval("rng.fillUniform", low, high);
    if (isUnit && array instanceof Float64Array) return this.#uniforms.readInto(array), array;
    checkFillable("rng.fillUniform", array);
    const isSingle = array instanceof Float32Array;
    for (let at = 0; at < array.length; at++) {
      const unit = this.#uniforms.read();
      // Rounding to 32 bits would now and then give 1.
      const kept = isSingle ? Math.floor(unit * FLOAT32_STEPS) / FLOAT32_STEPS : unit;
      array[at] = within(low ?? 0, high ?? 1, kept);
    }
    return array;
  }

  fillNormal<List extends Fillable>(array: List, mean = 0, sd = 1): List {
    finite("mean", "rng.fillNormal", mean);
    notNegative("sd", "rng.fillNormal", sd);
    if (mean === 0 && sd === 1 && array instanceof Float64Array) this.readInto(array);
    else {
      checkFillable("rng.fillNormal", array);
      for (let at = 0; at < array.length; at++) array[at] = mean + sd * this.read();
    }
    return array;
  }
}

registerRng(Generator.restore);

/**
 * A stream of random numbers for code that is not a task, such as a rank. Streams with different
 * numbers are independent. A task's `rng` is the stream of the job's seed and the task's index.
 *
 * ```ts
 * const rng = createRng(42, world.rank);
 * const step = rng.normal(0, 0.1);
 * ```
 *
 * @param seed A whole number from 0 to 2⁵³ − 1.
 * @param stream The same, 0 by default.
 */
export function createRng(seed: number, stream = 0): Rng {
  return new Generator(natural("seed", "createRng", seed), natural("stream", "createRng", stream));
}

/** Rounding may reach `high`, which the interval leaves out. */
function within(low: number, high: number, unit: number): number {
  const value = low + (high - low) * unit;
  return value < high ? value : low;
}
