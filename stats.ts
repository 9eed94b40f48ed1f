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
export { add, merge, summary } from "./src/stats/accumulators.ts";
export type { Accumulator } from "./src/stats/accumulators.ts";
export { histogram, quantile } from "./src/stats/histogram.ts";
export type { Histogram } from "./src/stats/histogram.ts";
export type { Summary } from "./src/stats/summary.ts";
