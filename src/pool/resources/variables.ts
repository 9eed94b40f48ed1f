import { variable } from "../../runtime/process/variables.ts";
import type { JobSpec } from "../protocol.ts";

/** Left alone, each of these libraries starts a thread for every core of the machine, in every task. */
const THREAD_COUNTS = [
  "OMP_NUM_THREADS",
  "OPENBLAS_NUM_THREADS",
  "MKL_NUM_THREADS",
  "BLIS_NUM_THREADS",
  "VECLIB_MAXIMUM_THREADS",
  "NUMBA_NUM_THREADS",
  "NUMEXPR_NUM_THREADS",
  "POLARS_MAX_THREADS",
  "RAYON_NUM_THREADS",
  "JULIA_NUM_THREADS",
];

/** What a task's environment has beyond its host's: the job's own variables, and its share of the cores. */
export function taskVariables({ env, cpus = 1 }: JobSpec): Record<string, string> {
  const given = (name: string): string | undefined => env?.[name] ?? variable(name);
  // Most of the libraries would follow the first variable, so a user who sets it means them all.
  const threads = /^[1-9]\d*/.exec(given(THREAD_COUNTS[0]) ?? "")?.[0] ?? String(cpus);
  return {
    ...Object.fromEntries(THREAD_COUNTS.map((name) => [name, given(name) || threads])),
    ...env,
  };
}
