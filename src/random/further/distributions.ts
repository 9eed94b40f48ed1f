/**
 * The distributions that are built from an `Rng`'s others. As there, the order of the draws decides
 * the bits, so it can never change.
 */
import { cholesky } from "../../math/cholesky.ts";
import { exp, log, pow } from "../../math/exponential.ts";
import { badArgument } from "../../wire/errors.ts";
import { finite, natural, notNegative, positive, sumOfWeights } from "../parameters.ts";

/** The part of an `Rng` that these draw from. */
export interface BasicRng {
  normal(): number;
  exponential(): number;
  gamma(shape: number): number;
  binomial(n: number, p: number): number;
}

export function chiSquared(rng: BasicRng, df: number): number {
  return 2 * rng.gamma(positive("df", "rng.chiSquared", df) / 2);
}

export function studentT(rng: BasicRng, df: number): number {
  positive("df", "rng.studentT", df);
  return rng.normal() * Math.sqrt(df / chiSquared(rng, df));
}

export function logNormal(rng: BasicRng, mean: number, sd: number): number {
  finite("mean", "rng.logNormal", mean);
  return exp(mean + notNegative("sd", "rng.logNormal", sd) * rng.normal());
}

export function weibull(rng: BasicRng, shape: number, scale: number): number {
  positive("shape", "rng.weibull", shape);
  return notNegative("scale", "rng.weibull", scale) * pow(rng.exponential(), 1 / shape);
}

const MIN_ALPHA = 1e-300;

/** Gamma numbers divided by their sum. Those of small shapes would underflow, so it takes logarithms. */
export function dirichlet(rng: BasicRng, alphas: ArrayLike<number>): number[] {
  checkList("alphas", "rng.dirichlet", alphas);
  const logarithms = Array.from(alphas, (alpha, at) => {
    if (!(Number.isFinite(alpha) && alpha >= MIN_ALPHA)) {
      throw badArgument(`alphas[${at}]`, "rng.dirichlet", "a finite number from 1e-300", alpha);
    }
    return log(rng.gamma(alpha + 1)) - rng.exponential() / alpha;
  });
  const largest = logarithms.reduce((a, b) => Math.max(a, b));
  const parts = logarithms.map((logarithm) => exp(logarithm - largest));
  const sum = parts.reduce((a, b) => a + b);
  return parts.map((part) => part / sum);
}

/** Each count is binomial, given the trials and the weight that the earlier ones have left. */
export function multinomial(rng: BasicRng, n: number, weights: ArrayLike<number>): number[] {
  natural("n", "rng.multinomial", n);
  checkList("weights", "rng.multinomial", weights);
  sumOfWeights("rng.multinomial", weights);
  // Summed from the end, so that the last weight above 0 gets a share of exactly 1.
  const left = Array.from(weights);
  for (let at = left.length - 2; at >= 0; at--) left[at] += left[at + 1];
  let trials = n;
  return left.map((weight, at) => {
    const count = trials > 0 ? rng.binomial(trials, weights[at] / weight) : 0;
    trials -= count;
    return count;
  });
}

type Matrix = ArrayLike<ArrayLike<number>>;

/** Each covariance's Cholesky factor, and the entries that it had then, since it may be changed. */
const factored = new WeakMap<Matrix, { entries: number[][]; factor: number[][] }>();

export function multivariateNormal(
  rng: BasicRng,
  mean: ArrayLike<number>,
  covariance: Matrix,
): number[] {
  checkList("mean", "rng.multivariateNormal", mean);
  const factor = factorOf(covariance, mean.length);
  const values = factor.map(() => rng.normal());
  // From the last row up, since each needs only the normal numbers up to its own.
  for (let row = values.length - 1; row >= 0; row--) {
    const weights = factor[row];
    let sum = mean[row];
    if (!Number.isFinite(sum)) finite(`mean[${row}]`, "rng.multivariateNormal", sum);
    for (let column = 0; column <= row; column++) sum += weights[column] * values[column];
    values[row] = sum;
  }
  return values;
}

function factorOf(covariance: Matrix, size: number): number[][] {
  if (covariance?.length !== size) {
    const rule = `a list of ${size} rows, one for each mean`;
    throw badArgument("covariance", "rng.multivariateNormal", rule, covariance);
  }
  const known = factored.get(covariance);
  if (known?.entries.length === size && hasEntries(covariance, known.entries)) return known.factor;
  const entries = Array.from(covariance, (row, at) => {
    if (row?.length !== size) {
      throw badArgument(`covariance[${at}]`, "rng.multivariateNormal", `a list of ${size}`, row);
    }
    return Array.from(
      row,
      (entry, column) => finite(`covariance[${at}][${column}]`, "rng.multivariateNormal", entry),
    );
  });
  checkSymmetric(entries);
  const factor = cholesky(entries);
  if (factor.length < size) {
    const cause = entries[factor.length][factor.length] > 0
      ? "no variable can have these covariances with those before it, or it is a combination of them"
      : "its variance is not above 0";
    throw new RangeError(
      `"covariance" of rng.multivariateNormal() must be positive definite, and fails at row ${factor.length}: ${cause}`,
    );
  }
  factored.set(covariance, { entries, factor });
  return factor;
}

function hasEntries(covariance: Matrix, entries: number[][]): boolean {
  for (let row = 0; row < entries.length; row++) {
    const given = covariance[row];
    const known = entries[row];
    for (let column = 0; column < known.length; column++) {
      if (given?.[column] !== known[column]) return false;
    }
  }
  return true;
}

/** Two entries that were computed in different orders may differ in their last digits. */
const SYMMETRY_TOLERANCE = 1e-9;

function checkSymmetric(entries: number[][]): void {
  for (let row = 0; row < entries.length; row++) {
    for (let column = 0; column < row; column++) {
      const below = entries[row][column];
      const above = entries[column][row];
      const scale = Math.sqrt(Math.abs(entries[row][row] * entries[column][column]));
      if (Math.abs(below - above) <= SYMMETRY_TOLERANCE * scale) continue;
      throw new RangeError(
        `"covariance" of rng.multivariateNormal() must be symmetric, but [${row}][${column}] is ${below} and [${column}][${row}] is ${above}`,
      );
    }
  }
}

function checkList(name: string, call: string, list: ArrayLike<number>): void {
  if (typeof list === "object" && list?.length > 0) return;
  throw badArgument(name, call, "a list of numbers that is not empty", list);
}
