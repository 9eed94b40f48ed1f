/** One rank's part of a checkpoint on disk. */
import * as fs from "node:fs";
import { dirname } from "node:path";
import { decodeFile, encodeFile, type FileFormat } from "../../runtime/storage/checksummed_file.ts";
import { bytes, listOf, natural, number, record, text } from "../../wire/validators.ts";
import type { Mark } from "./store.ts";

export interface CheckpointRecord extends Mark {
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
  const temporary = `${path}.${stored.nonce}.tmp`;
  fs.mkdirSync(dirname(path), { recursive: true });
  try {
    sync(temporary, "w", ...encodeFile(CHECKPOINT, stored));
    fs.renameSync(temporary, path);
  } finally {
    fs.rmSync(temporary, { force: true });
  }
  sync(dirname(path), "r");
}

/** Throws what is wrong with the file. */
export function readRecord(path: string): CheckpointRecord {
  return decodeFile(CHECKPOINT, fs.readFileSync(path));
}

function sync(path: string, mode: string, ...contents: Uint8Array[]): void {
  const fd = fs.openSync(path, mode);
  try {
    for (const content of contents) fs.writeFileSync(fd, content);
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}
