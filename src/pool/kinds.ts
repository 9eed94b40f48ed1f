/** The kinds of task, and how they differ outside their runners. */
import { BATCH_MS, PERSISTENT_BATCH_MS } from "../wire/limits.ts";
import type { JobSpec } from "./protocol.ts";

/**
 * What computes a task: a function of a TypeScript module, a command that is started for it, a command
 * that `skein cc` has built, or a process that each worker keeps. That is any program that speaks JSON
 * lines, or Python.
 */
export type TaskKind = "module" | "command" | "compiled" | "persistent" | "python";

type Kinded = Pick<JobSpec, "command" | "runner">;

export function kindOf({ command, runner }: Kinded): TaskKind {
  if (runner !== undefined || command === undefined) return runner ?? "module";
  return command.compiled === undefined ? "command" : "compiled";
}

/** Whether tasks run on the worker's own thread, and so also in a tab or without any grant. */
export function runsInWorker(spec: Kinded): boolean {
  return ["module", "compiled"].includes(kindOf(spec));
}

/** Whether each task is filled into the words of a command. */
export function isTemplated(spec: Kinded): boolean {
  return ["command", "compiled"].includes(kindOf(spec));
}

export function isPersistent({ runner }: Kinded): boolean {
  return runner !== undefined;
}

/**
 * How much work a lease should hold. Every lease wakes a persistent process and two threads from
 * their sleep, on cores that are all busy, so it gets longer ones.
 */
export function batchMsOf(spec: Kinded): number {
  return isPersistent(spec) ? PERSISTENT_BATCH_MS : BATCH_MS;
}

/**
 * Whether the node ends a worker whose task is late. A persistent process is timed by its runner,
 * since the time that it takes to start is no task's.
 */
export function isTimedByNode(spec: JobSpec): boolean {
  return spec.taskTimeoutMs !== undefined && !isPersistent(spec);
}
