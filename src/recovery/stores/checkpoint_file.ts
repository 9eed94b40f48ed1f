/**
 * One rank's part of a checkpoint on disk: a line with the version, a line with the SHA-256 of the
 * rest, and then the record in the message encoding.
 */
import * as fs from "node:fs";
import { dirname } from "node:path";
import { sha256 } from "../../runtime/shipping/hash.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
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

const VERSION = 1;

/** After a crash the file is there whole, or as it was before. */
export function writeRecord(path: string, record: CheckpointRecord): void {
  const body = toBytes(record);
  const temporary = `${path}.${record.nonce}.tmp`;
  fs.mkdirSync(dirname(path), { recursive: true });
  try {
    sync(temporary, "w", `skein-checkpoint ${VERSION}\n${sha256(body)}\n`, body);
    fs.renameSync(temporary, path);
  } finally {
    fs.rmSync(temporary, { force: true });
  }
  sync(dirname(path), "r");
}

/** Throws what is wrong with the file. */
export function readRecord(path: string): CheckpointRecord {
  const file = fs.readFileSync(path);
  const [header, version, checksum] =
    /^skein-checkpoint (\d+)\n(?:([0-9a-f]{64})\n)?/.exec(file.toString("latin1", 0, 100)) ?? [];
  if (header === undefined) throw new Error("it is not a checkpoint");
  if (Number(version) > VERSION) throw new Error(`it has version ${version}, from a newer Skein`);
  const body = new Uint8Array(file.subarray(header.length));
  if (sha256(body) !== checksum) throw new Error("it is torn: the checksum is wrong");
  return fromBytes(body) as CheckpointRecord;
}

function sync(path: string, mode: string, ...contents: (string | Uint8Array)[]): void {
  const fd = fs.openSync(path, mode);
  try {
    for (const content of contents) fs.writeFileSync(fd, content);
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}
