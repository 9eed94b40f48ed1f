/**
 * How large and how frequent the checkpoints may be that Skein takes of a task unasked. Each is copied
 * many times on its way to the master and the journal, and all workers of a host may save at once.
 */
import { TASK_CHECKPOINT_BYTES } from "../../wire/limits.ts";
import type { JobSpec } from "../protocol.ts";
import { type Lent, roomOfTask, tasksAtOnce } from "../resources/fit.ts";

/** The copies then take at most about half of the host's memory. */
const HOST_SHARE = 1 / 32;
/** Some of them are made in the worker, and so count towards the task's own limit. */
const TASK_SHARE = 1 / 8;
/** A tab does not know its host. */
const TAB_BYTES = 64 * 2 ** 20;

/** At a higher rate, checkpoints could come faster than they are passed on. */
export const CHECKPOINT_BYTES_PER_MS = 20_000;

export function checkpointRoom(spec: JobSpec, lent: Lent | undefined): number {
  if (lent === undefined) return TAB_BYTES;
  const shared = Math.min(TASK_CHECKPOINT_BYTES, HOST_SHARE * lent.memoryBytes);
  const own = TASK_SHARE * (roomOfTask(spec, lent).memoryBytes || Infinity);
  return Math.min(shared / Math.max(1, tasksAtOnce(spec, lent)), own);
}
