/** `runJob` and `launch` with the option `cluster`. */
import type { RunJobOptions } from "../../pool/api.ts";
import type { JobOutcome } from "../../pool/protocol.ts";
import type { LaunchOptions } from "../../program/launch_options.ts";
import type { Outcome } from "../../program/supervisor/outcome_tracker.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { jobSubmitter, programSubmitter } from "./submit.ts";

export function runJobOnCluster<Value>(
  module: string | URL,
  options: RunJobOptions<Value>,
): Promise<JobOutcome> {
  return jobSubmitter(module, options as RunJobOptions & { cluster: string }).run();
}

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
