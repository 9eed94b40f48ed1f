/**
 * A DDSketch (Masson, Rim and Lee, 2019): a histogram whose bins widen with the size of the numbers.
 * A number's bin is read from its own bits, so no logarithm is needed, and no bins are ever joined.
 */
import { badArgument } from "../wire/errors.ts";

/** Quantiles of any numbers to within 0.1% of their size. It is plain data. */
export interface Sketch {
  readonly kind: "sketch";
  count: number;
  min: number;
  max: number;
  zeros: number;
  /** For each exponent of a double that has come up, the counts in 512 equal bins. */
  positive: Octaves;
  /** The same for the sizes of the numbers below zero. */
  negative: Octaves;
}

type Octaves = Record<number, number[]>;

const BINS = 512;
/** The bits of a double's high word below those that name its bin. */
const BIN_SHIFT = 11;
const bits = new DataView(new ArrayBuffer(8));

export function emptySketch(): Sketch {
  const extremes = { min: Infinity, max: -Infinity };
  return { kind: "sketch", count: 0, ...extremes, zeros: 0, positive: {}, negative: {} };
}

export function addToSketch(sketch: Sketch, value: number): void {
  if (value === 0) sketch.zeros++;
  else {
    bits.setFloat64(0, Math.abs(value));
    const bin = bits.getInt32(0) >> BIN_SHIFT;
    const octaves = value > 0 ? sketch.positive : sketch.negative;
    const counts = octaves[Math.floor(bin / BINS)] ??= Array.from({ length: BINS }, () => 0);
    counts[bin % BINS]++;
  }
  sketch.count++;
  if (value < sketch.min) sketch.min = value;
  if (value > sketch.max) sketch.max = value;
}

export function mergeSketches(a: Sketch, b: Sketch): Sketch {
  return {
    kind: "sketch",
    count: a.count + b.count,
    min: Math.min(a.min, b.min),
    max: Math.max(a.max, b.max),
    zeros: a.zeros + b.zeros,
    positive: mergeOctaves(a.positive, b.positive),
    negative: mergeOctaves(a.negative, b.negative),
  };
}

function mergeOctaves(a: Octaves, b: Octaves): Octaves {
  const merged: Octaves = {};
  for (const exponent of exponentsOf({ ...a, ...b })) {
    const one = a[exponent];
    const other = b[exponent];
    merged[exponent] = one && other
      ? one.map((count, bin) => count + other[bin])
      : (one ?? other).slice();
  }
  return merged;
}

/** Lowest first, which is the order of an object's keys that are whole numbers. */
function exponentsOf(octaves: Octaves): number[] {
  return Object.keys(octaves).map(Number);
}

/** Calls `visit` for each bin that is not empty, from the lowest numbers to the highest. */
export function forEachBin(
  { positive, negative, zeros, min, max }: Sketch,
  visit: (count: number, low: number, high: number) => void,
): void {
  const edge = (sign: number, bin: number): number => {
    bits.setInt32(0, bin << BIN_SHIFT);
    bits.setInt32(4, 0);
    return Math.min(Math.max(sign * bits.getFloat64(0), min), max);
  };
  for (const exponent of exponentsOf(negative).reverse()) {
    const counts = negative[exponent];
    for (let at = BINS - 1; at >= 0; at--) {
      const bin = exponent * BINS + at;
      if (counts[at] > 0) visit(counts[at], edge(-1, bin + 1), edge(-1, bin));
    }
  }
  if (zeros > 0) visit(zeros, 0, 0);
  for (const exponent of exponentsOf(positive)) {
    const counts = positive[exponent];
    for (let at = 0; at < BINS; at++) {
      const bin = exponent * BINS + at;
      if (counts[at] > 0) visit(counts[at], edge(1, bin), edge(1, bin + 1));
    }
  }
}

/** The edges of the bin that holds the number with this rank, from 1 for the least. */
function binOfRank(sketch: Sketch, rank: number): [low: number, high: number] {
  if (rank < 1) return [-Infinity, -Infinity];
  let edges: [number, number] = [Infinity, Infinity];
  let below = 0;
  forEachBin(sketch, (count, low, high) => {
    if (below < rank && rank <= below + count) edges = [low, high];
    below += count;
  });
  return edges;
}

export function quantileOfSketch(sketch: Sketch, q: number): number {
  const [low, high] = binOfRank(sketch, 1 + Math.floor(q * (sketch.count - 1)));
  return low + (high - low) / 2;
}

/**
 * An interval that holds the true quantile `q` with the probability `level`, if the numbers are
 * independent draws. It assumes nothing else of their distribution. An end is infinite while there
 * are too few numbers beyond the quantile to place it.
 *
 * @throws RangeError If `q` or `level` is not between 0 and 1.
 */
export function quantileInterval(
  sketch: Sketch,
  q: number,
  level = 0.95,
): [low: number, high: number] {
  checkSketch("quantileInterval", sketch);
  for (const [name, value] of Object.entries({ q, level })) {
    if (typeof value === "number" && value > 0 && value < 1) continue;
    throw badArgument(name, "quantileInterval", "a number between 0 and 1", value);
  }
  // How many of the numbers lie below the true quantile is binomial.
  const [least, most] = binomialRange(sketch.count, q, (1 - level) / 2);
  return [binOfRank(sketch, least)[0], binOfRank(sketch, most + 1)[1]];
}

/** Probabilities below this share of the largest are left out. */
const NEGLIGIBLE = 1e-20;

/** The narrowest range of counts beyond each end of which lies a probability of at most `tail`. */
function binomialRange(n: number, p: number, tail: number): [least: number, most: number] {
  const odds = p / (1 - p);
  const ratioToNext = (k: number): number => (n - k) / (k + 1) * odds;
  // Weights in proportion to the probabilities, found from the likeliest count downwards.
  let first = Math.min(n, Math.floor((n + 1) * p));
  let firstWeight = 1;
  while (first > 0 && firstWeight > NEGLIGIBLE) firstWeight /= ratioToNext(--first);
  let total = 0;
  for (let k = first, weight = firstWeight; total + weight > total; weight *= ratioToNext(k++)) {
    total += weight;
  }
  const countThatPasses = (share: number): number => {
    let k = first;
    for (let weight = firstWeight, sum = weight; sum <= share * total && k < n; sum += weight) {
      weight *= ratioToNext(k++);
    }
    return k;
  };
  return [countThatPasses(tail), countThatPasses(1 - tail)];
}

/**
 * The mean of the numbers above the quantile `q`, or `NaN` if there are none. Of losses, that is the
 * expected shortfall. For the lower tail, add the numbers with their signs turned.
 *
 * @throws RangeError If `q` is not from 0 to 1.
 */
export function tailMean(sketch: Sketch, q: number): number {
  checkSketch("tailMean", sketch);
  if (!(typeof q === "number" && q >= 0 && q <= 1)) {
    throw badArgument("q", "tailMean", "a number from 0 to 1", q);
  }
  if (sketch.count === 0) return NaN;
  const inTail = (1 - q) * sketch.count;
  if (inTail <= 1) return sketch.max;
  let above = sketch.count;
  let mean = 0;
  forEachBin(sketch, (count, low, high) => {
    above -= count;
    const counted = Math.min(count, inTail - above);
    if (counted > 0) mean += (low + (high - low) / 2) * (counted / inTail);
  });
  return mean;
}

function checkSketch(call: string, sketch: Sketch): void {
  if (sketch?.kind !== "sketch") throw badArgument("sketch", call, "a sketch", sketch);
}
