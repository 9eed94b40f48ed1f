/**
 * Shows which runs are alive, in a folder in which several keep checkpoints. Each process that
 * stands for a run holds a lock there, `RUN.NUMBER.lock`.
 */
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { messageOf, orUndefined } from "../../wire/errors.ts";
import { randomTag } from "./atomic_file.ts";
import { clearIfAbandoned, type FileLock, takeLock } from "./file_lock.ts";

const LOCK_FILE = /^([\w-]+)\.\d+\.lock$/;

/** Makes the folder if need be. The run counts as alive while any process holds such a lock. */
export function lockRun(folder: string, run: string, folderMode?: number): FileLock {
  for (;;) {
    try {
      mkdirSync(folder, { recursive: true, mode: folderMode });
    } catch (error) {
      return { problem: messageOf(error), release() {} };
    }
    const lock = takeLock(resolve(folder, `${run}.${randomTag()}.lock`));
    // Another run may just be asking whether the new file is abandoned, or may have removed the
    // folder as empty.
    if (lock !== undefined && existsSync(folder)) return lock;
  }
}

/** The runs that hold a lock in the folder. It removes the locks that kills have left behind. */
export function liveRuns(folder: string): Set<string> {
  const live = new Set<string>();
  // The folder may not exist yet, and a lock may be another user's to remove.
  for (const name of orUndefined(() => readdirSync(folder)) ?? []) {
    const [run, path] = [LOCK_FILE.exec(name)?.[1], join(folder, name)];
    if (run === undefined) continue;
    if (clearIfAbandoned(path, () => orUndefined(() => rmSync(path))) === "held") live.add(run);
  }
  return live;
}
