/**
 * The form of every file that Skein stores: the line `skein-<kind> <version>`, a line with the
 * SHA-256 of the rest, and a record in the message encoding.
 */
import { fromBytes, toBytes } from "../../wire/codec.ts";
import type { Validator } from "../../wire/validators.ts";
import { sha256 } from "./sha256.ts";

export interface FileFormat {
  kind: "journal" | "task" | "checkpoint";
  version: number;
  isValid: Validator;
}

/** The file's contents, in parts. */
export function encodeFile({ kind, version }: FileFormat, record: unknown): Uint8Array[] {
  const body = toBytes(record);
  return [new TextEncoder().encode(`skein-${kind} ${version}\n${sha256(body)}\n`), body];
}

/** Throws what is wrong with the file. */
export function decodeFile<Record>(format: FileFormat, file: Uint8Array): Record {
  const start = new TextDecoder("utf-8", { ignoreBOM: true }).decode(file.subarray(0, 100));
  const [header, kind, version, checksum] =
    /^skein-(\w+) ([1-9]\d*)\n(?:([0-9a-f]{64})\n)?/.exec(start) ?? [];
  if (kind !== format.kind) throw new Error(`it is not a ${format.kind}`);
  if (Number(version) > format.version) {
    throw new Error(`it has version ${version}, from a newer Skein`);
  }
  const body = new Uint8Array(file.subarray(header!.length));
  if (sha256(body) !== checksum) throw new Error("it is torn or damaged: the checksum is wrong");
  try {
    const record = fromBytes(body);
    if (format.isValid(record)) return record as Record;
  } catch {
    // A record that cannot be decoded gets the same error as one with the wrong fields.
  }
  throw new Error("it is damaged: its record has the wrong form");
}
