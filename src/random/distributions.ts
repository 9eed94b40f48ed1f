/**
 * The distributions that are built from uniform and normal numbers. They use only exact arithmetic
 * and portable functions, so their bits are the same on every engine. Parameters are not checked
 * here. The order of the draws decides the bits of `rng`, so it can never change.
 *
 * No library will do: d3-random uses the engine's `Math`, and stdlib's binomial is biased.
 */
import { kernels } from "./kernels.ts";

/** Numbers in [0, 1) that are multiples of 2⁻⁵², or standard normal ones. */
export interface Source {
  read(): number;
}

const TWO_52 = 2 ** 52;
/** From this mean on, Poisson and binomial numbers are drawn by rejection and not by search. */
const REJECTION_MEAN = 10;

const exp = (x: number): number => kernels().exp(x);
const ln = (x: number): number => kernels().ln(x);
const log1p = (x: number): number => kernels().log1p(x);

export function exponential(uniforms: Source): number {
  return 0 - ln(1 - uniforms.read());
}

/** A whole number below `count`, which is at most 2⁵³. Rejection makes all equally likely. */
export function below(uniforms: Source, count: number): number {
  const isWide = count > TWO_52;
  const share = isWide ? 1 : Math.floor(TWO_52 / count);
  while (true) {
    const top = isWide && uniforms.read() >= 0.5 ? TWO_52 : 0;
    const drawn = Math.floor((top + uniforms.read() * TWO_52) / share);
    if (drawn < count) return drawn;
  }
}

/** Marsaglia and Tsang's method (2000), for a shape of at least 1. */
function largeGamma(uniforms: Source, normals: Source, shape: number): number {
  const d = shape - 1 / 3;
  const c = 1 / Math.sqrt(9 * d);
  while (true) {
    const x = normals.read();
    const root = 1 + c * x;
    if (root <= 0) continue;
    const v = root * root * root;
    const u = uniforms.read();
    const square = x * x;
    if (u < 1 - 0.0331 * square * square || ln(u) < square / 2 + d * (1 - v + ln(v))) return d * v;
  }
}

/** A gamma number of a small shape may underflow, and its logarithm does not. */
function logGamma(uniforms: Source, normals: Source, shape: number): number {
  return ln(largeGamma(uniforms, normals, shape + 1)) - exponential(uniforms) / shape;
}

export function gamma(uniforms: Source, normals: Source, shape: number): number {
  return shape >= 1
    ? largeGamma(uniforms, normals, shape)
    : exp(logGamma(uniforms, normals, shape));
}

export function beta(uniforms: Source, normals: Source, a: number, b: number): number {
  const oddsAgainst = a >= 1 && b >= 1
    ? largeGamma(uniforms, normals, b) / largeGamma(uniforms, normals, a)
    : exp(logGamma(uniforms, normals, b) - logGamma(uniforms, normals, a));
  // Both logarithms are infinite only if the shapes are so small that the result is 0 or 1.
  return Number.isNaN(oddsAgainst) ? Number(uniforms.read() < a / (a + b)) : 1 / (1 + oddsAgainst);
}

/** What Stirling's formula lacks of ln k!, for k from 1. */
function stirlingError(k: number): number {
  if (k > 15) {
    const square = k * k;
    return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / square) / square) / square) / k;
  }
  let factorial = 1;
  for (let factor = 2; factor <= k; factor++) factorial *= factor;
  return ln(factorial) - k * ln(k) + k - ln(2 * Math.PI * k) / 2;
}

/** The logarithm of the Poisson probability of `k`, in a form that stays exact for large means. */
function logPoisson(k: number, mean: number): number {
  if (k === 0) return -mean;
  return k - mean - k * log1p((k - mean) / mean) - ln(2 * Math.PI * k) / 2 - stirlingError(k);
}

/** The first k at which the running sum of the probabilities passes a uniform number. */
function search(uniforms: Source, first: number, ratio: (k: number) => number): number {
  while (true) {
    let left = uniforms.read();
    // Rounding may leave a little over when the probabilities have run out. Then it starts again.
    for (let k = 0, probability = first; probability > 0; probability *= ratio(++k)) {
      if ((left -= probability) < 0) return k;
    }
  }
}

/** For large means, Hörmann's transformed rejection PTRS (1993). */
export function poisson(uniforms: Source, mean: number): number {
  if (mean < REJECTION_MEAN) return search(uniforms, exp(-mean), (k) => mean / k);
  const b = 0.931 + 2.53 * Math.sqrt(mean);
  const a = -0.059 + 0.02483 * b;
  const scale = 1.1239 + 1.1328 / (b - 3.4);
  const surely = 0.9277 - 3.6224 / (b - 2);
  while (true) {
    const u = uniforms.read() - 0.5;
    const v = 1 - uniforms.read();
    const margin = 0.5 - Math.abs(u);
    const k = Math.floor((2 * a / margin + b) * u + mean + 0.43);
    if (margin >= 0.07 && v <= surely) return k;
    if (k >= 0 && ln(v * scale / (a / (margin * margin) + b)) <= logPoisson(k, mean)) return k;
  }
}

/** For large means, Hörmann's transformed rejection BTRS (1993). */
export function binomial(uniforms: Source, n: number, p: number): number {
  if (p > 0.5) return n - binomial(uniforms, n, 1 - p);
  const q = 1 - p;
  if (n * p < REJECTION_MEAN) {
    return search(uniforms, exp(n * log1p(-p)), (k) => (n - k + 1) / k * p / q);
  }
  const deviation = Math.sqrt(n * p * q);
  const b = 1.15 + 2.53 * deviation;
  const a = -0.0873 + 0.0248 * b + 0.01 * p;
  const scale = (2.83 + 5.1 / b) * deviation;
  const surely = 0.92 - 4.2 / b;
  // Up to a constant factor, a binomial probability is the product of two Poisson ones.
  const logWeight = (k: number): number => logPoisson(k, n * p) + logPoisson(n - k, n * q);
  while (true) {
    const u = uniforms.read() - 0.5;
    const v = 1 - uniforms.read();
    const margin = 0.5 - Math.abs(u);
    const k = Math.floor((2 * a / margin + b) * u + n * p + 0.5);
    if (margin >= 0.07 && v <= surely) return k;
    if (k < 0 || k > n) continue;
    const height = ln(v * scale / (a / (margin * margin) + b));
    if (height <= logWeight(k) - logWeight(Math.floor((n + 1) * p))) return k;
  }
}
