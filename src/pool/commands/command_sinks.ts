/** What the host that started `skein map` does with each command's output and files. */
import { closeSync, existsSync, fstatSync, mkdirSync, openSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { equals } from "uint8arrays/equals";
import { type Output, outputRoom } from "../../runtime/process/stdio.ts";
import { createFileSync, replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { FileStorage, writeFailure } from "../../runtime/storage/file_storage.ts";
import { StoredBytes } from "../../runtime/storage/stored_bytes.ts";
import { concat, NO_BYTES } from "../../wire/bytes.ts";
import { JobFailedError, show } from "../../wire/errors.ts";
import { jsonText } from "../persistent/json_text.ts";
import type { RowSink } from "../results/job_rows.ts";
import { matches } from "./collect.ts";
import { isInside, type TaskFile } from "./command_result.ts";
import type { LongResult } from "./long_result.ts";

/** A persistent program's value, as a command would have printed it. */
function lineOf(value: unknown): string {
  return `${typeof value === "string" ? value : jsonText(value)}\n`;
}

/** Pieces that end between two characters, and not between CR and LF, since each may be read as text. */
function* textPieces(bytes: StoredBytes): Generator<Uint8Array> {
  let rest: Uint8Array = NO_BYTES;
  for (const stored of bytes) {
    const piece = concat([rest, stored]);
    let end = piece.length - 1;
    // All but the first byte of a character in UTF-8 start with the bits 10.
    while (end > Math.max(0, piece.length - 4) && piece[end] >> 6 === 0b10) end--;
    if (piece[end - 1] === 13) end--;
    yield piece.subarray(0, end);
    rest = piece.subarray(end);
  }
  yield rest;
}

export function printer(output: Output): RowSink {
  const encoder = new TextEncoder();
  async function print(pieces: Uint8Array[]): Promise<void> {
    await outputRoom();
    const bytes = concat(pieces.splice(0));
    if (bytes.length > 0) output.stdout(bytes);
  }
  return {
    async write(rows) {
      const pieces: Uint8Array[] = [];
      for (const row of rows) {
        const printed = row.command ? row.command.printed ?? lineOf(row.value) : "";
        if (printed instanceof StoredBytes) {
          await print(pieces);
          for (const piece of textPieces(printed)) await print([piece]);
        } else pieces.push(typeof printed === "string" ? encoder.encode(printed) : printed);
      }
      await print(pieces);
    },
  };
}

function hasContents(path: string, bytes: StoredBytes): boolean {
  const file = new FileStorage(openSync(path, "r"));
  try {
    const stored = new StoredBytes(file, { offset: 0, length: fstatSync(file.fd).size });
    const pieces = stored[Symbol.iterator]();
    return stored.length === bytes.length &&
      bytes[Symbol.iterator]().every((piece) => equals(piece, pieces.next().value));
  } finally {
    closeSync(file.fd);
  }
}

/** Writes a file that has come back. One that is there and differs is replaced only if `overwrites`. */
export function storeCollected(
  folder: string,
  given: TaskFile | LongResult["files"][number],
  overwrites: boolean,
): void {
  const { path, isExecutable } = given;
  const bytes = given.bytes instanceof StoredBytes ? given.bytes : StoredBytes.of(given.bytes);
  const file = resolve(folder, path);
  const mode = isExecutable ? 0o777 : 0o666;
  try {
    if (!isInside(path)) throw new Error("its path leaves the task's folder");
    mkdirSync(dirname(file), { recursive: true });
    // Another job may collect into the same folder, and make the file at the same moment.
    if (!existsSync(file) && createFileSync(file, bytes, mode)) return;
    if (hasContents(file, bytes)) return;
    if (!overwrites) {
      throw new Error(
        "another file of that name is there. Name another folder, or give --overwrite",
      );
    }
    replaceFileSync(file, bytes, { mode });
  } catch (error) {
    const name = JSON.stringify(join(folder, path));
    throw new JobFailedError(`Cannot write ${name}: ${writeFailure(error)}`);
  }
}

/** Puts each task's files into `folder/INDEX/`. */
export function collector(
  patterns: string[],
  overwrites: boolean,
  say: (line: string) => void,
  folder = "results",
): RowSink {
  const unmatched = new Set(patterns);
  return {
    write(rows) {
      for (const { index, command } of rows) {
        for (const file of command?.files ?? []) {
          storeCollected(join(folder, String(index)), file, overwrites);
          for (const pattern of unmatched) {
            if (matches(file.path, pattern)) unmatched.delete(pattern);
          }
        }
      }
    },
    // A worker's own warning says more, but is not there for whoever attaches or resumes later.
    finish() {
      for (const pattern of unmatched) {
        say(`warning: no task gave a file for --collect ${show(pattern)}`);
      }
    },
  };
}
