/** One rank's part of a checkpoint on disk. */
import * as fs from "node:fs";
import { dirname } from "node:path";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { decodeFile, encodeFile, type FileFormat } from "../../runtime/storage/checksummed_file.ts";
import { bytes, listOf, natural, number, record, text } from "../../wire/validators.ts";
import type { CheckpointId } from "./store.ts";

export interface CheckpointRecord extends CheckpointId {
  /** The program, its arguments and its size. */
  identity: string;
  /** Tells the parts of one checkpoint from those of another try with the same number. */
  nonce: number;
  owner: number;
  missing: number[];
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

/** After a crash the file is there whole, or as it was before. */
export function writeRecord(path: string, stored: CheckpointRecord): void {
  fs.mkdirSync(dirname(path), { recursive: true });
  replaceFileSync(path, encodeFile(CHECKPOINT, stored), { tag: stored.nonce, isDurable: true });
}

/** Throws what is wrong with the file. */
export function readRecord(path: string): CheckpointRecord {
  return decodeFile(CHECKPOINT, fs.readFileSync(path));
}
