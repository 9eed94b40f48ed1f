import type { LaunchOptions } from "../program/launch_options.ts";
import type { Outcome } from "../program/supervisor/outcome_tracker.ts";
import { JobFailedError } from "../wire/errors.ts";

/**
 * Runs a module's default export on every rank, and resolves once all its processes have ended.
 *
 * ```ts
 * if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
 * ```
 *
 * @param module The path or URL of a module whose default export is a `Program`.
 * @param options How many ranks to run, and where.
 * @returns Each rank's outcome, in rank order. A rank that died is "lost", and does not make the
 *   call reject.
 * @throws {JobFailedError} If a rank throws or calls `abort`, or the program cannot be started.
 * @throws {TypeError | RangeError} If an option is unknown or invalid.
 * @throws The reason of `options.signal`, if that is aborted.
 */
export async function launch<T = unknown>(
  module: string | URL,
  options: LaunchOptions = {},
): Promise<Outcome<T>[]> {
  if (options?.cluster !== undefined) {
    const { programSubmitter } = await import("../cluster/client/submit.ts");
    const result = await programSubmitter(module, options, true).run();
    if (result === undefined) throw new JobFailedError("The program was cancelled", 130);
    const { failure, outcomes } = result;
    if (failure) throw new JobFailedError(failure.message, failure.exitCode, failure.rank);
    return outcomes as Outcome<T>[];
  }
  // The supervisor is loaded late, because every rank imports this module and none needs it.
  const { Supervisor } = await import("../program/supervisor/supervisor.ts");
  const { launchSettings } = await import("../program/launch_settings.ts");
  const { locate } = await import("../runtime/modules/module_resolution.ts");
  const tracker = await new Supervisor(
    launchSettings(locate(module), options, { keepsValues: true }),
  ).run();
  if (tracker.failure !== undefined) throw tracker.failure;
  return tracker.outcomes as Outcome<T>[];
}
