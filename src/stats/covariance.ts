/** The means and covariances of vectors, and the control variates that they allow. */
import { cholesky } from "../math/cholesky.ts";
import { badArgument } from "../wire/errors.ts";

/** It is plain data, and its fields are always current. */
export interface Covariance {
  readonly kind: "covariance";
  count: number;
  /** Of each variable. `NaN` until there is a vector. */
  mean: number[];
  /** Of the sample, so divided by `count - 1`. `NaN` until there are two vectors. */
  matrix: number[][];
  /** The true means of all variables but the first, if they were given. */
  readonly knownMeans?: number[];
}

/** The mean of a variable, corrected by how far its controls are from their known means. */
export interface Controlled {
  readonly kind: "controlled";
  count: number;
  /** `NaN` until there are two more vectors than controls. */
  mean: number;
  standardError: number;
}

const MAX_DIMENSIONS = 4096;

/**
 * An empty covariance of vectors of this length.
 *
 * @param knownMeans As for `controlled`. With them, Skein shows the controlled mean as a job runs.
 */
export function covariance(dimensions: number, knownMeans?: ArrayLike<number>): Covariance {
  if (!(Number.isInteger(dimensions) && dimensions >= 1 && dimensions <= MAX_DIMENSIONS)) {
    const rule = `a whole number from 1 to ${MAX_DIMENSIONS}`;
    throw badArgument("dimensions", "covariance", rule, dimensions);
  }
  const mean = Array.from({ length: dimensions }, () => NaN);
  const empty: Covariance = {
    kind: "covariance",
    count: 0,
    mean,
    matrix: mean.map(() => [...mean]),
  };
  if (knownMeans === undefined) return empty;
  checkVector("knownMeans", "covariance", knownMeans, dimensions - 1);
  return { ...empty, knownMeans: Array.from(knownMeans) };
}

function checkVector(name: string, call: string, vector: ArrayLike<number>, length: number): void {
  if (typeof vector !== "object" || vector?.length !== length) {
    throw badArgument(name, call, `a list of ${length}`, vector);
  }
  for (let at = 0; at < length; at++) {
    if (Number.isFinite(vector[at])) continue;
    throw badArgument(`${name}[${at}]`, call, "a finite number", vector[at]);
  }
}

/** Welford's update, for each pair of variables. */
export function addToCovariance(covariance: Covariance, vector: ArrayLike<number>): void {
  const { mean, matrix } = covariance;
  checkVector("value", "add", vector, mean.length);
  const count = ++covariance.count;
  if (count === 1) {
    for (let at = 0; at < mean.length; at++) mean[at] = vector[at];
    return;
  }
  const kept = (count - 2) / (count - 1);
  for (let row = 0; row < mean.length; row++) {
    const gap = (vector[row] - mean[row]) / count;
    for (let column = 0; column <= row; column++) {
      const before = count === 2 ? 0 : kept * matrix[row][column];
      matrix[row][column] = matrix[column][row] = before + gap * (vector[column] - mean[column]);
    }
  }
  for (let at = 0; at < mean.length; at++) mean[at] += (vector[at] - mean[at]) / count;
}

export function mergeCovariances(a: Covariance, b: Covariance): Covariance {
  if (a.mean.length !== b.mean.length) {
    throw new RangeError(
      `Cannot merge covariances of ${a.mean.length} and of ${b.mean.length} dimensions`,
    );
  }
  if (a.knownMeans && b.knownMeans && String(a.knownMeans) !== String(b.knownMeans)) {
    throw new RangeError(
      `Cannot merge covariances whose known means differ: ${a.knownMeans}, and ${b.knownMeans}`,
    );
  }
  if (a.count === 0 || b.count === 0) {
    const { count, mean, matrix } = a.count === 0 ? b : a;
    return { ...b, ...a, count, mean: [...mean], matrix: matrix.map((row) => [...row]) };
  }
  const count = a.count + b.count;
  const gaps = a.mean.map((mean, at) => b.mean[at] - mean);
  const sumOfProducts = (part: Covariance, row: number, column: number): number =>
    part.count < 2 ? 0 : part.matrix[row][column] * (part.count - 1);
  const matrix = gaps.map((gap, row) =>
    gaps.map((otherGap, column) => {
      const within = sumOfProducts(a, row, column) + sumOfProducts(b, row, column);
      return (within + gap * otherGap * a.count * (b.count / count)) / (count - 1);
    })
  );
  const mean = a.mean.map((mean, at) => mean + gaps[at] * (b.count / count));
  return { ...b, ...a, count, mean, matrix };
}

/**
 * The mean of the first variable, with the others as control variates. It is where their least
 * squares fit passes the controls' true means. A control that has not varied, or that is a combination
 * of earlier ones, has nothing to add to the fit.
 *
 * @param knownMeans The true mean of each control. By default, those that `covariance` was given.
 */
export function controlled(
  covariance: Covariance,
  knownMeans: ArrayLike<number> | undefined = covariance?.knownMeans,
): Controlled {
  if (covariance?.kind !== "covariance") {
    throw badArgument("covariance", "controlled", "a covariance", covariance);
  }
  const { count, mean, matrix } = covariance;
  checkVector("knownMeans", "controlled", knownMeans!, mean.length - 1);
  if (count <= mean.length) return { kind: "controlled", count, mean: NaN, standardError: NaN };
  const { controls, factor } = usefulControls(matrix);
  // In terms of controls that are uncorrelated and have a variance of 1.
  const slopes = solve(factor, controls.map((at) => matrix[0][at]));
  const offsets = solve(factor, controls.map((at) => mean[at] - knownMeans![at - 1]));
  const unexplained = Math.max(0, matrix[0][0] - dot(slopes, slopes));
  const variance = unexplained * (count - 1) / (count - 1 - controls.length);
  return {
    kind: "controlled",
    count,
    mean: mean[0] - dot(slopes, offsets),
    standardError: Math.sqrt(variance * (1 / count + dot(offsets, offsets) / (count - 1))),
  };
}

/** The controls whose covariance is positive definite, and its Cholesky factor. */
function usefulControls(matrix: number[][]): { controls: number[]; factor: number[][] } {
  const controls = [...matrix.keys()].slice(1);
  while (true) {
    const factor = cholesky(controls.map((row) => controls.map((column) => matrix[row][column])));
    if (factor.length === controls.length) return { controls, factor };
    controls.splice(factor.length, 1);
  }
}

/** The x for which the lower triangular `factor` times x is `values`. */
function solve(factor: number[][], values: number[]): number[] {
  const solution: number[] = [];
  for (const [at, row] of factor.entries()) {
    solution.push((values[at] - dot(solution, row)) / row[at]);
  }
  return solution;
}

function dot(a: number[], b: number[]): number {
  return a.reduce((sum, value, at) => sum + value * b[at], 0);
}
