/** `launch` with the option `cluster`. */
import type { LaunchOptions } from "../../program/launch_options.ts";
import type { Outcome } from "../../program/supervisor/outcome_tracker.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { programSubmitter } from "./submit.ts";

export async function launchOnCluster(
  module: string | URL,
  options: LaunchOptions,
): Promise<Outcome[]> {
  const result = await programSubmitter(module, { ...options, cluster: options.cluster! }, true)
    .run();
  if (result === undefined) throw new JobFailedError("The program was cancelled", 130);
  const { failure, outcomes } = result;
  if (failure !== undefined) {
    throw new JobFailedError(failure.message, failure.exitCode, failure.rank);
  }
  return outcomes as Outcome[];
}
