/**
 * What a snapshot holds of one rank. Checkpoint files and journals store it, with all the types that
 * it leads to, the binding's `State` among them. So a change to any of them needs a new version.
 */
import { SkeinError } from "../../wire/errors.ts";
import type { SavedInstance } from "../module/instance.ts";
import type { SavedClock } from "../wasi/clock.ts";
import type { OpenFiles } from "../wasi/file_calls.ts";

export const SNAPSHOT_VERSION = 1;

export interface SavedRank {
  instance: SavedInstance;
  /** An encoded `SavedCalls`. */
  calls: Uint8Array;
  files: OpenFiles;
  clock: SavedClock;
  /** Set if the module had exited, and the rank was waiting for the others. */
  exitStatus: number | undefined;
}

/** `Outside` is what the rank's host must know to go back with it. */
export interface Snapshot<Outside> {
  version: number;
  rank: SavedRank;
  outside: Outside;
}

export function checkVersion({ version }: Snapshot<unknown>): void {
  if (version <= SNAPSHOT_VERSION) return;
  const problem = `a newer Skein has taken the snapshot, in version ${version}`;
  throw new SkeinError("UNRECOVERABLE", `Cannot resume: ${problem}. Upgrade Skein`);
}
