/**
 * Locks that keep two runs out of one file or folder. The system releases a lock when its process
 * ends, however it does. Each lock is a regular file of its own, since NFS does not pass the lock
 * of a folder on to other hosts, and SMB lets nobody else read a file that is locked.
 */
import { closeSync, fstatSync, openSync, rmSync, statSync } from "node:fs";
import { IS_DENO } from "../../wire/engine.ts";
import { messageOf, orUndefined } from "../../wire/errors.ts";

export interface FileLock {
  /** Why nothing could be locked, as on a file system without locks. The caller may go on. */
  problem?: string;
  /** Also removes the lock's file. A second call does nothing. */
  release(): void;
}

/** An open file that this process has locked. */
interface Held {
  inode: number | null;
  close(): void;
}

/** Takes the lock at `path`, and makes its file if need be. Undefined if someone else has it. */
export function takeLock(path: string): FileLock | undefined {
  try {
    for (;;) {
      const held = tryLock(path, "exclusive");
      if (held === undefined) return undefined;
      if (isStillAt(path, held)) return lockOf(path, held);
      // The last owner has removed this file meanwhile, so nobody else would see a lock on it.
      held.close();
    }
  } catch (error) {
    // Others could otherwise take the file for that of an owner who has ended.
    if (error instanceof NoLocks) remove(path);
    return { problem: messageOf(error), release() {} };
  }
}

/**
 * Calls `clear` if the lock's file is there and its owner has ended, and keeps new owners out
 * meanwhile. Any number of processes may ask at once. The state is unknown if the file is gone or is
 * another user's, or if there are no locks to tell by.
 */
export function clearIfAbandoned(path: string, clear: () => void): "cleared" | "held" | "unknown" {
  let held: Held | undefined;
  try {
    held = tryLock(path, "shared");
  } catch {
    return "unknown";
  }
  if (held === undefined) return "held";
  try {
    clear();
  } finally {
    held.close();
  }
  return "cleared";
}

/** What to tell the user of a lock that has a `problem`. */
export function unlockedWarning(name: string, { problem }: FileLock): string {
  return `warning: ${name} cannot be locked, so a second run would not be kept out: ${problem}`;
}

/** The file could be opened, but not locked. */
class NoLocks extends Error {}

/** An exclusive lock makes its file. NFS grants one only on a file that is open for writing. */
function tryLock(path: string, kind: "exclusive" | "shared"): Held | undefined {
  const isExclusive = kind === "exclusive";
  return IS_DENO ? tryLockOnDeno(path, isExclusive) : tryLockOnNode(path, isExclusive);
}

function tryLockOnDeno(path: string, isExclusive: boolean): Held | undefined {
  const file = Deno.openSync(path, { read: true, write: isExclusive, create: isExclusive });
  try {
    if (file.tryLockSync(isExclusive)) {
      return { inode: file.statSync().ino, close: () => file.close() };
    }
  } catch (error) {
    file.close();
    throw new NoLocks(messageOf(error));
  }
  file.close();
  return undefined;
}

/** Node.js has no call for this. The program `flock` locks a descriptor, which outlives it. */
function tryLockOnNode(path: string, isExclusive: boolean): Held | undefined {
  // Every rank loads this file, and few need that module.
  const { spawnSync } = globalThis.process.getBuiltinModule("node:child_process");
  const fd = openSync(path, isExclusive ? "a+" : "r");
  const { status, stderr, error } = spawnSync("flock", ["-n", isExclusive ? "-x" : "-s", "3"], {
    stdio: ["ignore", "ignore", "pipe", fd],
    encoding: "utf8",
  });
  if (status === 0) return { inode: fstatSync(fd).ino, close: () => closeSync(fd) };
  closeSync(fd);
  if (status === 1 && stderr === "") return undefined;
  throw new NoLocks(error ? "under Node.js that needs the program flock" : stderr.trim());
}

function isStillAt(path: string, { inode }: Held): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats !== undefined && (inode === null || stats.ino === inode);
}

function lockOf(path: string, held: Held): FileLock {
  let isReleased = false;
  return {
    release(): void {
      if (isReleased) return;
      isReleased = true;
      remove(path);
      held.close();
    },
  };
}

function remove(path: string): void {
  // A file that stays does no harm, since nobody has it locked.
  orUndefined(() => rmSync(path));
}
