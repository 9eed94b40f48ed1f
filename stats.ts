/**
 * Accumulators for Monte Carlo estimates. They are plain data, so they can be a task's value, a
 * job's total or part of a checkpoint. Skein shows those in a total as the job runs.
 *
 * ```ts
 * export default defineJob({
 *   tasks: Infinity,
 *   run: (_, { rng }) => rng.exponential(),
 *   initial: summary(),
 *   reduce: add,
 *   until: (total) => total.count > 100 && total.standardError < 0.001,
 * });
 * ```
 *
 * @module
 */
export { add, merge, quantile, sketch, summary } from "./src/stats/accumulators.ts";
export type { Accumulator } from "./src/stats/accumulators.ts";
export { histogram } from "./src/stats/histogram.ts";
export type { Histogram } from "./src/stats/histogram.ts";
export type { Summary } from "./src/stats/summary.ts";
export { quantileInterval, tailMean } from "./src/stats/sketch.ts";
export type { Sketch } from "./src/stats/sketch.ts";
export { controlled, covariance } from "./src/stats/covariance.ts";
export type { Controlled, Covariance } from "./src/stats/covariance.ts";
export { chains, effectiveSize, rHat } from "./src/stats/chains.ts";
export type { Chains } from "./src/stats/chains.ts";
