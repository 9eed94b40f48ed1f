/**
 * The form of every file that Skein stores: the line `skein-<kind> <version>`, a line with the
 * SHA-256 of the rest, and a record in the message encoding.
 */
import { createHash } from "node:crypto";
import type { FileHandle } from "node:fs/promises";
import { bytesOf } from "../../wire/bytes.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import type { Validator } from "../../wire/validators.ts";
import { writeAll } from "./atomic_file.ts";
import { sha256, sha256InSlices } from "./sha256.ts";
import { orUndefined } from "../../wire/errors.ts";

export interface FileFormat {
  kind: "journal" | "task" | "checkpoint" | "cluster" | "ended";
  version: number;
  isValid: Validator;
}

/** A file is not as it was written. One from a newer release gives another error. */
export class DamagedFile extends Error {}

/** The file's contents, in parts. */
export function encodeFile(format: FileFormat, record: unknown): Uint8Array[] {
  const body = toBytes(record);
  return [headerOf(format, sha256(body)), body];
}

/** Writes a file whose encoded record comes in pieces. The header is written last. */
export async function writeLargeFile(
  file: FileHandle,
  format: FileFormat,
  body: AsyncIterable<Uint8Array>,
): Promise<void> {
  const hash = createHash("sha256");
  let offset = headerOf(format, sha256("")).length;
  for await (const piece of body) {
    hash.update(piece);
    await writeAll(file, piece, offset);
    offset += piece.length;
  }
  await writeAll(file, headerOf(format, hash.digest("hex")), 0);
}

/** Throws what is wrong with the file. */
export function decodeFile<Record>(format: FileFormat, file: Uint8Array): Record {
  const { checksum, body } = split(format, file);
  return recordIn(format, body, sha256(body) === checksum);
}

/** As `decodeFile`, but does not block the thread while it checks the checksum. */
export async function decodeLargeFile<Record>(
  format: FileFormat,
  file: Uint8Array,
): Promise<Record> {
  const { checksum, body } = split(format, file);
  return recordIn(format, body, await sha256InSlices(body) === checksum);
}

function headerOf({ kind, version }: FileFormat, checksum: string): Uint8Array {
  return new TextEncoder().encode(`skein-${kind} ${version}\n${checksum}\n`);
}

function split(format: FileFormat, file: Uint8Array): { checksum?: string; body: Uint8Array } {
  const start = new TextDecoder("utf-8", { ignoreBOM: true }).decode(file.subarray(0, 100));
  const [header, kind, version, checksum] =
    /^skein-(\w+) ([1-9]\d*)\n(?:([0-9a-f]{64})\n)?/.exec(start) ?? [];
  if (kind !== format.kind) throw new DamagedFile(`it is not a ${format.kind}`);
  if (Number(version) > format.version) {
    throw new Error(`it has version ${version}, from a newer Skein`);
  }
  return { checksum, body: bytesOf(file).subarray(header!.length) };
}

function recordIn<Record>(format: FileFormat, body: Uint8Array, isIntact: boolean): Record {
  if (!isIntact) throw new DamagedFile("it is torn or damaged: the checksum is wrong");
  const record = orUndefined(() => fromBytes(body));
  if (format.isValid(record)) return record as Record;
  throw new DamagedFile("it is damaged: its record has the wrong form");
}
