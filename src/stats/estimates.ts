/** Finds the accumulators in a job's total, for the progress line, the status and the dashboard. */
import type { Histogram } from "./histogram.ts";
import type { Summary } from "./summary.ts";

/** A summary in a job's total so far. */
export interface Estimate {
  /** Where it is in the total, such as `price` or `[2].energy`. Empty if it is the total itself. */
  name: string;
  count: number;
  mean: number;
  standardError: number;
}

/** A histogram in a job's total so far, with few enough bins to draw. */
export interface Distribution
  extends Pick<Histogram, "low" | "high" | "counts" | "below" | "above"> {
  name: string;
}

export interface Statistics {
  estimates?: Estimate[];
  histogram?: Distribution;
}

/** The master looks ten times a second, so the search must not grow with the total. */
const MAX_VALUES = 200;
const MAX_ESTIMATES = 8;
const MAX_DRAWN_BINS = 200;

/** Whether the value is a summary that has a standard error. A user's object may only look like one. */
export function isEstimate(value: unknown): value is Summary {
  const { kind, count, mean, standardError } = (value ?? {}) as Summary;
  return kind === "summary" && [count, mean, standardError].every(Number.isFinite);
}

export function isHistogram(value: unknown): value is Histogram {
  const { kind, low, high, counts, below, above } = value as Histogram;
  return kind === "histogram" && Array.isArray(counts) &&
    [low, high, below, above].every(Number.isFinite);
}

/** The first few summaries and the first histogram, those nearest to the top first. */
export function statisticsOf(total: unknown): Statistics {
  const found: Statistics = {};
  const queue: [name: string, value: unknown][] = [["", total]];
  for (const [name, value] of queue) {
    if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) continue;
    if (isEstimate(value)) {
      const { count, mean, standardError } = value;
      const estimates = found.estimates ??= [];
      if (estimates.length < MAX_ESTIMATES) estimates.push({ name, count, mean, standardError });
    } else if (isHistogram(value)) found.histogram ??= drawable(name, value);
    else {
      for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
        if (queue.length === MAX_VALUES) break;
        const step = typeof key === "number" ? `[${key}]` : `${name && "."}${key.slice(0, 40)}`;
        queue.push([name + step, Reflect.get(value, key)]);
      }
    }
  }
  return found;
}

function drawable(name: string, { low, high, counts, below, above }: Histogram): Distribution {
  const joined = Math.ceil(counts.length / MAX_DRAWN_BINS);
  const drawn = Array.from({ length: Math.ceil(counts.length / joined) }, () => 0);
  counts.forEach((count, bin) => drawn[Math.floor(bin / joined)] += Number(count) || 0);
  const end = low + (high - low) * (drawn.length * joined / counts.length);
  return { name, low, high: end, counts: drawn, below, above };
}

/** `5.8335 ± 0.0056`: the error to two digits, and the mean to the same place. */
export function formatEstimate({ mean, standardError }: Omit<Estimate, "name" | "count">): string {
  if (standardError === 0) return `${mean} ± 0`;
  const exponentOf = (value: number): number => Number(value.toExponential(1).split("e")[1]);
  const decimals = 1 - exponentOf(standardError);
  if (decimals > -6 && decimals <= 8 && Math.abs(mean) < 1e12) {
    return [mean, standardError].map((value) => value.toFixed(Math.max(0, decimals))).join(" ± ");
  }
  const digits = Math.min(15, Math.max(1, exponentOf(mean) + decimals));
  return `${mean.toExponential(digits)} ± ${standardError.toExponential(1)}`;
}

/** The same after its name. */
export function describeEstimate(estimate: Estimate): string {
  return `${estimate.name || "mean"} ${formatEstimate(estimate)}`;
}
