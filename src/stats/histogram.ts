import { badArgument } from "../wire/errors.ts";

/** How many numbers fell in each of some equal bins. It is plain data. */
export interface Histogram {
  readonly kind: "histogram";
  /** The bins cover `low` up to and including `high`. */
  readonly low: number;
  readonly high: number;
  counts: number[];
  /** How many numbers lay outside the bins. */
  below: number;
  above: number;
  /** Of all numbers, those outside included. */
  count: number;
  min: number;
  max: number;
}

const MAX_BINS = 1_000_000;
const MAX_WARNINGS = 20;

/** A job's `until` may ask for a quantile after every task, so each range is warned of only once. */
const warnedRanges = new Set<string>();

/**
 * An empty histogram. Only histograms with the same three arguments can be merged.
 *
 * @throws RangeError If `high` is not above `low`, or `bins` is not from 1 to a million.
 */
export function histogram(low: number, high: number, bins = 50): Histogram {
  if (!Number.isFinite(low)) throw badArgument("low", "histogram", "a finite number", low);
  if (!(Number.isFinite(high) && high > low && high - low < Infinity)) {
    throw badArgument("high", "histogram", `a finite number above ${low}`, high);
  }
  if (!(Number.isInteger(bins) && bins >= 1 && bins <= MAX_BINS)) {
    throw badArgument("bins", "histogram", `a whole number from 1 to ${MAX_BINS}`, bins);
  }
  const counts = Array.from({ length: bins }, () => 0);
  const [min, max] = [Infinity, -Infinity];
  return { kind: "histogram", low, high, counts, below: 0, above: 0, count: 0, min, max };
}

export function addToHistogram(histogram: Histogram, value: number): void {
  const { low, high, counts } = histogram;
  const bin = Math.floor((value - low) * counts.length / (high - low));
  if (value < low) histogram.below++;
  else if (value > high) histogram.above++;
  else counts[Math.min(bin, counts.length - 1)]++;
  histogram.count++;
  if (value < histogram.min) histogram.min = value;
  if (value > histogram.max) histogram.max = value;
}

export function mergeHistograms(a: Histogram, b: Histogram): Histogram {
  if (a.low !== b.low || a.high !== b.high || a.counts.length !== b.counts.length) {
    const [one, other] = [a, b].map(({ low, high, counts }) =>
      `${counts.length} from ${low} to ${high}`
    );
    throw new RangeError(`Cannot merge histograms whose bins differ: ${one}, and ${other}`);
  }
  return {
    ...a,
    counts: a.counts.map((count, bin) => count + b.counts[bin]),
    below: a.below + b.below,
    above: a.above + b.above,
    count: a.count + b.count,
    min: Math.min(a.min, b.min),
    max: Math.max(a.max, b.max),
  };
}

/** Outside the bins it is `NaN`, with a warning. */
export function quantileOfHistogram(histogram: Histogram, q: number): number {
  const { low, high, counts, below, above, min, max } = histogram;
  const edge = (bin: number): number =>
    Math.min(Math.max(low + (high - low) * bin / counts.length, min), max);
  let left = q * histogram.count - below;
  for (const [bin, count] of left > 0 ? counts.entries() : []) {
    if (count > 0 && left <= count) return edge(bin) + (edge(bin + 1) - edge(bin)) * (left / count);
    left -= count;
  }
  const range = `${low} to ${high}`;
  if (!warnedRanges.has(range) && warnedRanges.size < MAX_WARNINGS) {
    warnedRanges.add(range);
    console.warn(
      `skein: warning: quantile ${q} is NaN, since it lies outside the histogram's range of ${range}. ` +
        `Of ${histogram.count} values, ${below} lie below that and ${above} above. All lie from ${min} to ${max}`,
    );
  }
  return NaN;
}
