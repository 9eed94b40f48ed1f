import { JobFailedError } from "../wire/errors.ts";
import type { JobResult, Progress } from "./protocol.ts";

/** How to run a job. */
export interface RunJobOptions {
  /** Workers on this host. Default: one for each core. With 0 this host only coordinates. */
  workers?: number;
  /** How many processes hold them. Default 1. */
  nodes?: number;
  /** With a task's index, it decides the task's random numbers. Default 0. */
  seed?: number;
  /** Given to `tasks`, and to every task. */
  args?: readonly string[];
  /** Lets other hosts join, and writes their invite here. An invite that is there stays valid. */
  inviteFile?: string;
  /** The address on which nodes listen. Default: loopback. */
  listen?: string;
  /** How long a node may be silent before its tasks go to others. Default 10 000. */
  failureTimeoutMs?: number;
  /** Sends SIGKILL to a random node about this often, and starts a new one. */
  chaosMs?: number;
  /** Called several times a second. */
  onProgress?(progress: Progress): void;
  /** Shows progress on standard error, as the command does. Default false. */
  progress?: boolean;
  /** Stops the job everywhere, and makes `runJob` reject with the signal's reason. */
  signal?: AbortSignal;
}

/**
 * Runs the job that is a module's default export. The result is the same to the bit however many
 * workers there are and whichever of them die. Rejects with `JobFailedError` if the job fails.
 *
 * ```ts
 * if (import.meta.main) console.log((await runJob(import.meta.url)).result);
 * ```
 */
export async function runJob<Total = unknown>(
  module: string | URL,
  options: RunJobOptions = {},
): Promise<JobResult<Total>> {
  // Every worker imports this module, and none of them needs the supervisor.
  const { PoolHost } = await import("./host.ts");
  const outcome = await PoolHost.starting(module, options).run();
  options.signal?.throwIfAborted();
  if (outcome.status === "failed") throw new JobFailedError(outcome.message, outcome.exitCode);
  if (outcome.status !== "done") throw new JobFailedError("The job was stopped", 130);
  return { result: outcome.result as Total, tasks: outcome.tasks, failed: outcome.failed };
}
