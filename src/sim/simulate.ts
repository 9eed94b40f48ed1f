/** The simulator's public functions. */
import { checkKeys, OPTION_NAMES } from "../mpi/options.ts";
import type { SimOptions, SimRun } from "./options.ts";
import { type ExploreOptions, Series, type Subject } from "./series.ts";

const KEYS = [
  "ranks",
  "nodes",
  "spares",
  "seed",
  "faults",
  "args",
  "allowRead",
  "allowWrite",
  "recovery",
  "checkpointIntervalMs",
  "failureTimeoutMs",
  "latencyMs",
  "maxTimeMs",
  "maxSteps",
  "lanes",
  "sharedMemory",
  "trace",
  "quiet",
  ...OPTION_NAMES,
];

/**
 * Runs a program on a virtual clock and network, in this thread.
 *
 * ```ts
 * const faults = [{ type: "crash", rank: 2, at: { step: 3 } }] as const;
 * const { outcomes } = await simulate(main, { ranks: 4, nodes: 2, faults });
 * ```
 *
 * @param subject A program, or the path or URL of its module. Given a function, all ranks share its
 *   module's variables.
 * @param options The ranks, the seed and the faults.
 * @returns The ranks' outcomes, and what the run cost.
 * @throws {SimulationError} If the run deadlocks or does not end, or a rank throws or aborts.
 * @throws {JobFailedError} If the module throws as it loads, or is not a program.
 * @throws {TypeError | RangeError} If an option or a fault is invalid.
 */
export async function simulate<T>(
  subject: Subject<T>,
  options: SimOptions = {},
): Promise<SimRun<T>> {
  checkKeys("simulate", options, KEYS);
  return await Series.of(subject, (series) => series.run(options));
}

/**
 * Runs a program once as it is, and then once for each step of each rank, killing that rank just
 * before that step.
 *
 * @param subject A program, or the path or URL of its module.
 * @param options As for `simulate`, and also what to kill and how to check each run.
 * @returns How many runs there were, and in how many of them no rank finished.
 * @throws {SimulationError} For the first run that deadlocks or does not end. If there is none, for
 *   the first in which a rank throws or aborts, the results differ, or `check` throws.
 * @throws {JobFailedError} If the module throws as it loads, or is not a program.
 * @throws {TypeError | RangeError} If an option or a fault is invalid.
 */
export async function explore<T>(
  subject: Subject<T>,
  options: ExploreOptions<T> = {},
): Promise<{ runs: number; unfinished: number }> {
  checkKeys("explore", options, [...KEYS, "kill", "compare", "check"]);
  return await Series.of(subject, (series) => series.explore(options, true));
}
