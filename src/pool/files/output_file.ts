/** An output file on disk. A lock beside it keeps other runs from writing it too. */
import { createHash } from "node:crypto";
import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  openSync,
  realpathSync,
  rmSync,
  statSync,
} from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { type FileLock, takeLock, unlockedWarning } from "../../runtime/storage/file_lock.ts";
import { FileStorage, writeFailure } from "../../runtime/storage/file_storage.ts";
import { sha256Of } from "../../runtime/storage/sha256.ts";
import { readExtent } from "../../runtime/storage/storage.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { JobFacts } from "../protocol.ts";
import type { JobRows } from "../results/job_rows.ts";
import { type OutputTarget, OutputWriter } from "./output_writer.ts";
import { JSON_LINES, Table, withPlainLists } from "./row_formats.ts";

const READ_BYTES = 1024 * 1024;

/** Throws if the file cannot be written, is in use, or is plainly not this job's. */
export function openOutput(
  path: string,
  overwrites: boolean,
  facts: JobFacts,
  rows: JobRows,
  say: (line: string) => void,
): OutputWriter {
  const usual = /\.[ct]sv$/i.test(path)
    ? new Table(/\.tsv$/i.test(path) ? "\t" : ",", facts)
    : JSON_LINES;
  const format = facts.python ? withPlainLists(usual) : usual;
  const file = new OutputFile(path);
  try {
    if (file.lock.problem !== undefined) say(unlockedWarning(file.name, file.lock));
    if (overwrites) file.replace([]);
    return new OutputWriter(file, format, rows, say);
  } catch (error) {
    file.close();
    throw error;
  }
}

class OutputFile implements OutputTarget {
  readonly name: string;
  readonly lock: FileLock;
  length = 0;
  /** The whole path, since the caller of `runJob` may go to another folder meanwhile. */
  private readonly path: string;
  private storage: FileStorage;
  /** Of what the file holds, unless something else has changed it. */
  private hash = createHash("sha256");

  constructor(path: string) {
    this.name = JSON.stringify(path);
    this.path = resolve(path);
    const lock = takeLock(lockPathOf(this.path));
    if (lock === undefined) {
      throw new JobFailedError(
        `Cannot write ${this.name}: another run is writing it. Name another file`,
      );
    }
    this.lock = lock;
    try {
      this.storage = this.attempt(() => this.open());
    } catch (error) {
      lock.release();
      throw error;
    }
  }

  read(offset: number, length: number): Uint8Array {
    return readExtent(this.storage, { offset, length });
  }

  append(bytes: Uint8Array): void {
    this.attempt(() => {
      try {
        this.storage.write(this.length, bytes);
      } catch (error) {
        // Leave no half of a row behind.
        ftruncateSync(this.storage.fd, this.length);
        throw error;
      }
    });
    this.length += bytes.length;
    this.hash.update(bytes);
  }

  replace(contents: Iterable<Uint8Array>): void {
    const { fd } = this.storage;
    const path = this.attempt(() => realpathSync(this.path));
    if (!canCreate(`${path}.0.tmp`)) {
      // No temporary file can be made. A kill now leaves the first rows, and the next run adds the rest.
      this.attempt(() => ftruncateSync(fd, 0));
      this.reopen();
      for (const bytes of contents) this.append(bytes);
      return;
    }
    // With a fixed tag, a temporary file that a kill leaves behind is reused by the next run.
    const options = { tag: 0, mode: fstatSync(fd).mode & 0o777, isDurable: true };
    this.attempt(() => replaceFileSync(path, contents, options));
    this.reopen();
  }

  reopenIfChanged(look: "quick" | "thorough"): boolean {
    const isChanged = this.attempt(() => {
      const named = statSync(this.path, { throwIfNoEntry: false });
      if (named?.size !== this.length || named.ino !== fstatSync(this.storage.fd).ino) return true;
      return look === "thorough" &&
        sha256Of(piecesOf(this.storage, this.length)) !== this.hash.copy().digest("hex");
    });
    if (isChanged) this.reopen();
    return isChanged;
  }

  close(): void {
    try {
      this.attempt(() => fsyncSync(this.storage.fd));
    } finally {
      closeSync(this.storage.fd);
      this.lock.release();
    }
  }

  private reopen(): void {
    const { fd } = this.storage;
    this.storage = this.attempt(() => this.open());
    closeSync(fd);
  }

  private open(): FileStorage {
    const fd = openSync(this.path, constants.O_RDWR | constants.O_CREAT);
    const stats = fstatSync(fd);
    if (!stats.isFile()) {
      closeSync(fd);
      throw new Error("it is not a regular file");
    }
    const storage = new FileStorage(fd, (error) => error as Error);
    this.length = stats.size;
    this.hash = createHash("sha256");
    for (const piece of piecesOf(storage, stats.size)) this.hash.update(piece);
    return storage;
  }

  private attempt<T>(write: () => T): T {
    try {
      return write();
    } catch (error) {
      const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
      const cause = isMissing ? "its folder does not exist" : writeFailure(error);
      const remedy = this.length > 0 && !isMissing
        ? ". The rows so far are kept, and the same command completes the file"
        : "";
      throw new JobFailedError(`Cannot write ${this.name}: ${cause}${remedy}`);
    }
  }
}

/** A hidden file beside the output, or beside the file that it is a link to. */
function lockPathOf(path: string): string {
  const real = existsSync(path) ? realpathSync(path) : path;
  return join(dirname(real), `.${basename(real)}.lock`);
}

/** Only trying shows that, since Deno's `access` knows nothing of read-only mounts. */
function canCreate(path: string): boolean {
  try {
    closeSync(openSync(path, "w"));
    rmSync(path);
    return true;
  } catch (error) {
    return !["EROFS", "EACCES", "EPERM"].includes((error as NodeJS.ErrnoException).code!);
  }
}

function* piecesOf(storage: FileStorage, length: number): Generator<Uint8Array> {
  for (let offset = 0; offset < length; offset += READ_BYTES) {
    yield readExtent(storage, { offset, length: Math.min(READ_BYTES, length - offset) });
  }
}
