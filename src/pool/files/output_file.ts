/** An output file on disk. */
import {
  closeSync,
  constants,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  openSync,
  realpathSync,
} from "node:fs";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { FileStorage, writeFailure } from "../../runtime/storage/file_storage.ts";
import { readExtent } from "../../runtime/storage/storage.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { JobFacts } from "../protocol.ts";
import type { JobRows } from "../results/job_rows.ts";
import { type OutputTarget, OutputWriter } from "./output_writer.ts";
import { JSON_LINES, Table } from "./row_formats.ts";

/** Throws if the file cannot be written, or is plainly not this job's. */
export function openOutput(
  path: string,
  overwrites: boolean,
  facts: JobFacts,
  rows: JobRows,
): OutputWriter {
  const format = /\.[ct]sv$/i.test(path)
    ? new Table(/\.tsv$/i.test(path) ? "\t" : ",", facts)
    : JSON_LINES;
  const file = new OutputFile(path);
  try {
    if (overwrites) file.replace([]);
    return new OutputWriter(file, format, rows);
  } catch (error) {
    file.close();
    throw error;
  }
}

class OutputFile implements OutputTarget {
  readonly name: string;
  length = 0;
  private storage: FileStorage;

  constructor(private readonly path: string) {
    this.name = JSON.stringify(path);
    this.storage = this.attempt(() => this.open());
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
  }

  replace(contents: Iterable<Uint8Array>): void {
    this.attempt(() => {
      const { fd } = this.storage;
      // With a fixed tag, a temporary file that a kill leaves behind is reused by the next run.
      replaceFileSync(realpathSync(this.path), contents, {
        tag: 0,
        mode: fstatSync(fd).mode & 0o777,
        isDurable: true,
      });
      this.storage = this.open();
      closeSync(fd);
    });
  }

  close(): void {
    try {
      this.attempt(() => fsyncSync(this.storage.fd));
    } finally {
      closeSync(this.storage.fd);
    }
  }

  private open(): FileStorage {
    const fd = openSync(this.path, constants.O_RDWR | constants.O_CREAT);
    const stats = fstatSync(fd);
    if (!stats.isFile()) {
      closeSync(fd);
      throw new Error("it is not a regular file");
    }
    this.length = stats.size;
    return new FileStorage(fd, (error) => error as Error);
  }

  private attempt<T>(write: () => T): T {
    try {
      return write();
    } catch (error) {
      const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
      const cause = isMissing ? "its folder does not exist" : writeFailure(error);
      const remedy = this.length > 0
        ? ". The rows so far are kept, and the same command completes the file"
        : "";
      throw new JobFailedError(`Cannot write ${this.name}: ${cause}${remedy}`);
    }
  }
}
