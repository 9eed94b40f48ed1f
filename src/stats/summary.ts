/** The count, mean and spread of some numbers. It is plain data, and its fields are always current. */
export interface Summary {
  readonly kind: "summary";
  count: number;
  /** `NaN` until there is a number. */
  mean: number;
  /** Of the sample, so divided by `count - 1`. `NaN` until there are two numbers. */
  variance: number;
  /** Of the mean, if the numbers are independent. `NaN` until there are two numbers. */
  standardError: number;
  min: number;
  max: number;
  /** The sum of the squared distances from the mean. */
  squaredDeviations: number;
}

export function emptySummary(): Summary {
  return {
    kind: "summary",
    count: 0,
    mean: NaN,
    variance: NaN,
    standardError: NaN,
    min: Infinity,
    max: -Infinity,
    squaredDeviations: 0,
  };
}

/** Welford's update, which loses no digits when the mean is large and the spread small. */
export function addToSummary(summary: Summary, value: number): void {
  const before = summary.count === 0 ? value : summary.mean;
  summary.mean = before + (value - before) / ++summary.count;
  summary.squaredDeviations += (value - before) * (value - summary.mean);
  if (value < summary.min) summary.min = value;
  if (value > summary.max) summary.max = value;
  updateSpread(summary);
}

/** The pairwise form of that update (Chan, Golub and LeVeque, 1979). */
export function mergeSummaries(a: Summary, b: Summary): Summary {
  if (a.count === 0 || b.count === 0) return { ...a.count === 0 ? b : a };
  const count = a.count + b.count;
  const gap = b.mean - a.mean;
  const merged = {
    ...a,
    count,
    mean: a.mean + gap * (b.count / count),
    min: Math.min(a.min, b.min),
    max: Math.max(a.max, b.max),
    squaredDeviations: a.squaredDeviations + b.squaredDeviations +
      gap * gap * a.count * (b.count / count),
  };
  updateSpread(merged);
  return merged;
}

function updateSpread(summary: Summary): void {
  summary.variance = summary.squaredDeviations / (summary.count - 1);
  summary.standardError = Math.sqrt(summary.variance / summary.count);
}
