/**
 * A command's result that is too long to hold in memory. Its value is one array of bytes: what the
 * command printed, then its collected files, then an index of them, and last the index's length in four
 * bytes. So it can be written as it comes, and read a piece at a time. Journals store this form. Pure.
 */
import type { StoredBytes } from "../../runtime/storage/stored_bytes.ts";
import { concat, viewOf } from "../../wire/bytes.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import type { TaskFile } from "./command_result.ts";

const LENGTH_BYTES = 4;

export interface LongIndex {
  printedBytes: number;
  files: (Pick<TaskFile, "path" | "isExecutable"> & { length: number })[];
}

export interface LongResult {
  printed: StoredBytes;
  files: (Pick<TaskFile, "path" | "isExecutable"> & { bytes: StoredBytes })[];
}

/** What follows the last file. */
export function endOfLongResult(index: LongIndex): Uint8Array {
  const bytes = toBytes(index);
  const length = new Uint8Array(LENGTH_BYTES);
  viewOf(length).setUint32(0, bytes.length);
  return concat([bytes, length]);
}

export function readLongResult(value: StoredBytes): LongResult {
  const end = value.length - LENGTH_BYTES;
  const indexBytes = viewOf(value.slice(end, LENGTH_BYTES).whole()).getUint32(0);
  const index = fromBytes(value.slice(end - indexBytes, indexBytes).whole()) as LongIndex;
  let offset = index.printedBytes;
  const files = index.files.map(({ length, ...file }) => {
    offset += length;
    return { ...file, bytes: value.slice(offset - length, length) };
  });
  return { printed: value.slice(0, index.printedBytes), files };
}
