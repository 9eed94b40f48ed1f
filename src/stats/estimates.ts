/** What the progress line, the status and the dashboard show of a job's total, and how it is worded. */
import type { Histogram } from "./histogram.ts";

/** A mean in a job's total so far: of a summary, a covariance, control variates or chains. */
export interface Estimate {
  /** Where it is in the total, such as `price` or `[2].energy`. Empty if it is the total itself. */
  name: string;
  count: number;
  mean: number;
  standardError: number;
  /** Only of chains. */
  rHat?: number;
  effectiveSize?: number;
}

/** Some quantiles of a sketch in a job's total so far. */
export interface Quantiles {
  /** Where it is in the total. */
  name: string;
  count: number;
  /** The median, the 99% quantile and the 99.9% one, as far as there are numbers enough. */
  points: { q: number; value: number }[];
}

/** A histogram or a sketch in a job's total so far, with few enough bins to draw. */
export interface Distribution
  extends Pick<Histogram, "low" | "high" | "counts" | "below" | "above"> {
  name: string;
}

export interface Statistics {
  estimates?: Estimate[];
  quantiles?: Quantiles[];
  histogram?: Distribution;
}

/** `5.8335 ± 0.0056`: the error to two digits, and the mean to the same place. */
export function formatEstimate({ mean, standardError }: Omit<Estimate, "name" | "count">): string {
  if (!(standardError > 0 && standardError < Infinity)) return `${mean} ± ${standardError}`;
  const exponentOf = (value: number): number => Number(value.toExponential(1).split("e")[1]);
  const decimals = 1 - exponentOf(standardError);
  if (decimals > -6 && decimals <= 8 && Math.abs(mean) < 1e12) {
    return [mean, standardError].map((value) => value.toFixed(Math.max(0, decimals))).join(" ± ");
  }
  const digits = Math.min(15, Math.max(1, exponentOf(mean) + decimals));
  return `${mean.toExponential(digits)} ± ${standardError.toExponential(1)}`;
}

/** `R-hat 1.002, effective size 3150` for chains, and nothing for other estimates. */
export function formatDiagnostics({ rHat, effectiveSize }: Estimate): string | undefined {
  // In JSON, a figure that is not finite is null.
  if (rHat === undefined) return undefined;
  return `R-hat ${rHat?.toFixed(3) ?? "unknown"}, effective size ${Math.round(effectiveSize!)}`;
}

/** All that there is to say of an estimate, without its name. */
export function formatInFull(estimate: Estimate): string {
  const diagnostics = formatDiagnostics(estimate);
  return formatEstimate(estimate) + (diagnostics === undefined ? "" : ` (${diagnostics})`);
}

/** `median 1.386`, `99% 9.21`. A sketch is right to three digits. */
export function formatQuantiles({ points }: Quantiles): string[] {
  return points.map(({ q, value }) =>
    `${q === 0.5 ? "median" : `${100 * q}%`} ${Number(value.toPrecision(4))}`
  );
}

/** A line for each estimate and each sketch, and how many values it is from. */
export function describeStatistics(
  { estimates = [], quantiles = [] }: Statistics,
): { text: string; count: number }[] {
  return [
    ...estimates.map((one) => ({
      text: `${one.name || "mean"} ${formatInFull(one)}`,
      count: one.count,
    })),
    ...quantiles.map((one) => ({
      text: `${one.name || "quantiles"} (${formatQuantiles(one).join(", ")})`,
      count: one.count,
    })),
  ];
}

/** A few words on an accumulator, at no cost. Undefined for anything else. */
export function previewOfAccumulator(value: object): string | undefined {
  const { kind, count, mean, standardError, draws } = value as Estimate & {
    kind: unknown;
    draws: unknown;
  };
  if (kind === "chains" && Array.isArray(draws)) return `${draws.length} chains`;
  if (!Number.isFinite(count)) return undefined;
  if (kind === "histogram" || kind === "sketch" || kind === "covariance") {
    return `a ${kind} of ${count}`;
  }
  const isMean = (kind === "summary" || kind === "controlled") &&
    [mean, standardError].every(Number.isFinite);
  return isMean ? formatEstimate({ mean, standardError }) : undefined;
}
