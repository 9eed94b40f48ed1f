/** One rank's part of a checkpoint on disk. */
import * as fs from "node:fs";
import { dirname } from "node:path";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { decodeFile, encodeFile, type FileFormat } from "../../runtime/storage/checksummed_file.ts";
import { bytes, listOf, natural, number, record, text } from "../../wire/validators.ts";
import type { CheckpointId } from "./store.ts";

/** What a file holds. The field names are stored, so changing one needs a new version. */
export interface CheckpointRecord extends CheckpointId {
  /** Identifies the program that wrote the file, with its arguments and its size. */
  identity: string;
  /** Tells the parts of one checkpoint from those of another try with the same number. */
  nonce: number;
  /** The id of the rank that wrote it. */
  owner: number;
  /** The owners that died before they could save, in a checkpoint taken at a failure. */
  missing: number[];
  /** The rank's encoded state. */
  part: Uint8Array;
}

const CHECKPOINT: FileFormat = {
  kind: "checkpoint",
  version: 1,
  isValid: record({
    identity: text,
    nonce: number,
    number: natural,
    owners: listOf(natural),
    owner: natural,
    missing: listOf(natural),
    part: bytes,
  }),
};

/** Writes atomically: after a crash the file is either complete or as it was before. */
export function writeRecord(path: string, stored: CheckpointRecord): void {
  fs.mkdirSync(dirname(path), { recursive: true });
  replaceFileSync(path, encodeFile(CHECKPOINT, stored), { tag: stored.nonce, isDurable: true });
}

/** Throws an error that says what is wrong if the file is damaged or of another format. */
export function readRecord(path: string): CheckpointRecord {
  return decodeFile(CHECKPOINT, fs.readFileSync(path));
}
