/** The limit on a process's open files, which a node with many threads can reach. */
import { readdirSync, readFileSync } from "node:fs";
import { IS_DENO } from "../../wire/engine.ts";
import { JobFailedError } from "../../wire/errors.ts";

/** Each thread has an event loop of its own, which keeps this many descriptors open. */
const FILES_PER_THREAD = IS_DENO ? 6 : 5;
/** For the files that are open only while a module loads. */
const SPARE_FILES = 8;

export const OPEN_FILES_REMEDY = 'Raise the limit on open files with "ulimit -n"';

/** Throws if this process could not start so many more threads. Deno would panic at the last. */
export function checkRoomForThreads(count: number, what: "ranks" | "workers"): void {
  let limit: number;
  let open: number;
  try {
    limit = Number(/^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "utf8"))?.[1]);
    open = readdirSync("/proc/self/fd").length;
  } catch {
    // Only Linux says what the limit is.
    return;
  }
  const needed = open + count * FILES_PER_THREAD + SPARE_FILES;
  if (!(needed > limit)) return;
  throw new JobFailedError(
    `Cannot start ${count} ${what} in one process: they need about ${needed} open files, and it may have ${limit}. ` +
      `${OPEN_FILES_REMEDY}, or spread them over more processes with --nodes`,
  );
}
