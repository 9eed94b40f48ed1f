/** Finds the accumulators in a job's total, and computes what is shown of them. */
import { orUndefined } from "../wire/errors.ts";
import { type Accumulator, quantile } from "./accumulators.ts";
import { effectiveSize, meanOfChains, rHat } from "./chains.ts";
import { type Controlled, controlled } from "./covariance.ts";
import type { Distribution, Estimate, Quantiles, Statistics } from "./estimates.ts";
import type { Histogram } from "./histogram.ts";
import { forEachBin, type Sketch } from "./sketch.ts";

/** The search must not grow with the total. */
const MAX_VALUES = 200;
const MAX_SHOWN = 8;
const MAX_DRAWN_BINS = 200;
const SKETCH_BINS = 60;
const SHOWN_QUANTILES = [0.5, 0.99, 0.999];

/** The first few estimates and sketches and the first thing to draw, those nearest to the top first. */
export function statisticsOf(total: unknown): Statistics {
  const estimates: Estimate[] = [];
  const quantiles: Quantiles[] = [];
  let histogram: Distribution | undefined;
  const queue: [name: string, value: unknown][] = [["", total]];
  for (const [name, value] of queue) {
    if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) continue;
    const own = statisticsOfAccumulator(name, value);
    estimates.push(...own?.estimates ?? []);
    quantiles.push(...own?.quantiles ?? []);
    histogram ??= own?.histogram;
    if (own !== undefined) continue;
    for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
      if (queue.length === MAX_VALUES) break;
      const step = typeof key === "number" ? `[${key}]` : `${name && "."}${key.slice(0, 40)}`;
      queue.push([name + step, Reflect.get(value, key)]);
    }
  }
  return {
    ...estimates.length > 0 && { estimates: estimates.slice(0, MAX_SHOWN) },
    ...quantiles.length > 0 && { quantiles: quantiles.slice(0, MAX_SHOWN) },
    ...histogram && { histogram },
  };
}

/** Undefined unless the value is an accumulator with numbers enough. A user's object may only look like one. */
export function statisticsOfAccumulator(name: string, value: object): Statistics | undefined {
  const found = orUndefined(() => figuresOf(name, value as Accumulator));
  const isWhole = ({ count, mean, standardError }: Estimate): boolean =>
    [count, mean, standardError].every(Number.isFinite);
  return found?.estimates?.every(isWhole) === false ? undefined : found;
}

function figuresOf(name: string, value: Accumulator | Controlled): Statistics | undefined {
  switch (value.kind) {
    case "summary":
    case "controlled": {
      const { count, mean, standardError } = value;
      return { estimates: [{ name, count, mean, standardError }] };
    }
    case "covariance": {
      if (value.knownMeans !== undefined) return figuresOf(name, controlled(value));
      const { count, matrix } = value;
      const estimates = value.mean.map((mean, at) => {
        const standardError = Math.sqrt(matrix[at][at] / count);
        return { name: `${name}[${at}]`, count, mean, standardError };
      });
      return { estimates };
    }
    case "chains": {
      const diagnostics = { rHat: rHat(value), effectiveSize: effectiveSize(value) };
      return { estimates: [{ name, ...meanOfChains(value), ...diagnostics }] };
    }
    case "histogram": {
      const isWhole = [value.low, value.high, value.below, value.above].every(Number.isFinite);
      return isWhole ? { histogram: joinBins(name, value) } : undefined;
    }
    case "sketch": {
      const { count } = value;
      const points = SHOWN_QUANTILES.filter((q) => q === 0.5 || (1 - q) * count >= 1)
        .map((q) => ({ q, value: quantile(value, q) }));
      if (!Number.isFinite(points[0].value)) return undefined;
      return { quantiles: [{ name, count, points }], histogram: evenBins(name, value) };
    }
  }
}

function joinBins(name: string, { low, high, counts, below, above }: Histogram): Distribution {
  const joined = Math.ceil(counts.length / MAX_DRAWN_BINS);
  const drawn = Array.from({ length: Math.ceil(counts.length / joined) }, () => 0);
  counts.forEach((count, bin) => drawn[Math.floor(bin / joined)] += Number(count) || 0);
  const end = low + (high - low) * (drawn.length * joined / counts.length);
  return { name, low, high: end, counts: drawn, below, above };
}

/** The middle 99.8% of a sketch. A bin of the sketch that straddles an edge is shared out. */
function evenBins(name: string, sketch: Sketch): Distribution | undefined {
  const low = quantile(sketch, 0.001);
  const high = quantile(sketch, 0.999);
  if (!(high > low && high - low < Infinity)) return undefined;
  // The first and the last count what lies outside.
  const counts = Array.from({ length: SKETCH_BINS + 2 }, () => 0);
  const placeOf = (value: number): number =>
    Math.min(Math.max(1 + SKETCH_BINS * (value - low) / (high - low), 0.5), SKETCH_BINS + 1.5);
  forEachBin(sketch, (count, from, to) => {
    const start = placeOf(from);
    const end = placeOf(to);
    for (let bin = Math.floor(start); bin <= end; bin++) {
      const overlap = Math.min(end, bin + 1) - Math.max(start, bin);
      counts[bin] += end > start ? count * overlap / (end - start) : count;
    }
  });
  const [below, ...inside] = counts.map(Math.round);
  return { name, low, high, below, above: inside.pop()!, counts: inside };
}
