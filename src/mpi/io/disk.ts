import { messageOf, SkeinError } from "../../wire/errors.ts";

/**
 * The part of `node:fs` that files need. The calls may block, because a rank has its own thread.
 */
export interface Disk {
  openSync(path: string, flags: string): number;
  readSync(fd: number, bytes: Uint8Array, from: number, length: number, at: number): number;
  writeSync(fd: number, bytes: Uint8Array, from: number, length: number, at: number): number;
  fstatSync(fd: number): { size: number; ino: number };
  ftruncateSync(fd: number, length: number): void;
  fsyncSync(fd: number): void;
  closeSync(fd: number): void;
}

/** Runs a file operation, and turns whatever it throws into a `SkeinError` with the code `IO`. */
export function withIoError<T>(action: string, path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw new SkeinError("IO", `Cannot ${action} ${JSON.stringify(path)}: ${messageOf(error)}`);
  }
}
