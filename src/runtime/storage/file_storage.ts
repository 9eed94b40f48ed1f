import { closeSync, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { Storage } from "./storage.ts";

/** The runtimes refuse 2 GiB in one call, and Deno may copy what it is given. */
const MAX_CALL_BYTES = 16 * 1024 * 1024;

export class FileStorage implements Storage {
  /** `explain` makes the error that is thrown when a write fails. */
  constructor(readonly fd: number, private readonly explain = temporaryFileError) {}

  read(offset: number, into: Uint8Array): void {
    for (let at = 0; at < into.length;) {
      const piece = into.subarray(at, at + MAX_CALL_BYTES);
      const count = readSync(this.fd, piece, 0, piece.length, offset + at);
      if (count === 0) return void into.fill(0, at);
      at += count;
    }
  }

  write(offset: number, bytes: Uint8Array): void {
    try {
      for (let at = 0; at < bytes.length;) {
        const piece = bytes.subarray(at, at + MAX_CALL_BYTES);
        at += writeSync(this.fd, piece, 0, piece.length, offset + at);
      }
    } catch (error) {
      throw this.explain(error);
    }
  }
}

/**
 * A file without a name, which lasts as long as some process has it open. So it outlives a child
 * that was given its descriptor, and no kill can leave it behind.
 */
export class TemporaryFile extends FileStorage {
  private constructor(fd: number, readonly readOnlyFd: number) {
    super(fd);
  }

  static open(): TemporaryFile {
    const openIn = (folder: string): TemporaryFile => {
      const path = join(folder, `skein-${crypto.randomUUID()}`);
      const file = new TemporaryFile(openSync(path, "wx+", 0o600), openSync(path, "r"));
      unlinkSync(path);
      return file;
    };
    try {
      return openIn(tmpdir());
    } catch (error) {
      try {
        // /dev/shm is writable even in a container whose root is read-only.
        return openIn("/dev/shm");
      } catch {
        throw temporaryFileError(error);
      }
    }
  }

  close(): void {
    closeSync(this.fd);
    closeSync(this.readOnlyFd);
  }
}

/** Why a write failed, in plain words where the cause is a common one. */
export function writeFailure(error: unknown): string {
  const isFull = (error as NodeJS.ErrnoException).code === "ENOSPC" ||
    /No space left/.test(messageOf(error));
  return isFull ? "the disk is full" : messageOf(error);
}

export function temporaryFileError(error: unknown): Error {
  const problem = `Cannot keep the job's data and results in ${JSON.stringify(tmpdir())}`;
  return new JobFailedError(`${problem}: ${writeFailure(error)}. Set TMPDIR to a folder with room`);
}
