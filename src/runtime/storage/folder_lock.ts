import { IS_DENO } from "../../wire/engine.ts";

/**
 * Takes a lock that the system releases when this process ends, however it does. Returns a function
 * that releases it, or undefined if another has it. Node.js and some file systems have no such
 * locks, and there it always succeeds.
 */
export function lockFolder(folder: string): (() => void) | undefined {
  if (!IS_DENO) return () => {};
  let handle: Deno.FsFile | undefined;
  const release = (): void => {
    handle?.close();
    handle = undefined;
  };
  try {
    handle = Deno.openSync(folder);
    if (!handle.tryLockSync(true)) return void release();
  } catch {
    release();
  }
  return release;
}
