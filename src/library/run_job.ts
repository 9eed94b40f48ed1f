import { checkKeys } from "../mpi/options.ts";
import { JobFailedError } from "../wire/errors.ts";
import type { RunJobOptions } from "../pool/api.ts";
import type { JobResult } from "../pool/protocol.ts";

/**
 * Runs the job that is a module's default export. The result is the same to the bit however many
 * workers there are and whichever of them die.
 *
 * ```ts
 * if (import.meta.main) console.log((await runJob(import.meta.url)).result);
 * ```
 *
 * @param module The job's file, as a URL or a path.
 * @param options How this host takes part, and which other hosts do.
 * @throws JobFailedError If a task fails for good, the job cannot be loaded or shipped, or the
 * journal, the input or the output is refused. Its `exitCode` is that of the command.
 * @throws TypeError | RangeError If an option is wrong, or the call is made inside a job.
 */
export async function runJob<Total = unknown, Value = unknown>(
  module: string | URL,
  options: RunJobOptions<Value> = {},
): Promise<JobResult<Total>> {
  // Every worker imports this module, and none of them needs the supervisor.
  const [{ StartingSupervisor }, { JOB_KEYS, starterSettings }] = await Promise.all([
    import("../pool/supervisor/starting_supervisor.ts"),
    import("../pool/supervisor/settings.ts"),
  ]);
  checkKeys("runJob", options, JOB_KEYS);
  const { cluster } = options;
  const job = cluster === undefined
    ? new StartingSupervisor(starterSettings(module, options))
    : (await import("../cluster/client/submit.ts")).jobSubmitter(module, { ...options, cluster });
  const outcome = await job.run();
  options.signal?.throwIfAborted();
  if (outcome.status === "failed") throw new JobFailedError(outcome.message, outcome.exitCode);
  if (outcome.status !== "done") throw new JobFailedError("The job was stopped", 130);
  // Copied by their descriptors, since `result` may be a getter.
  const { result = { enumerable: true }, tasks, failed } = Object.getOwnPropertyDescriptors(
    outcome,
  );
  return Object.defineProperties({}, { result, tasks, failed }) as JobResult<Total>;
}
