/** One rank's part of a checkpoint on disk, in a cache folder or in a directory that the program names. */
import * as fs from "node:fs";
import { dirname } from "node:path";
import { toBytes, toPieces } from "../../wire/codec.ts";
import { bytes, listOf, natural, number, record, text } from "../../wire/validators.ts";
import { replaceFile, replaceFileSync } from "./atomic_file.ts";
import {
  decodeFile,
  decodeLargeFile,
  encodeFile,
  type FileFormat,
  writeLargeFile,
} from "./checksummed_file.ts";
import { PIECE_BYTES, type Pieces } from "./storage.ts";

/** What a file holds. The field names are stored, so changing one needs a new version. */
export interface CheckpointRecord {
  /** Identifies the program that wrote the file, with its arguments. */
  identity: string;
  /** Tells the parts of one checkpoint from those of another try with the same number. */
  nonce: number;
  number: number;
  /** The ids of the ranks that were alive when the checkpoint was taken. */
  owners: number[];
  /** The id of the rank whose state this is. */
  owner: number;
  /** The owners that died before they could save, in a checkpoint taken at a failure. */
  missing: number[];
  /** The rank's encoded state. */
  part: Uint8Array;
}

/** Version 2 has the record of version 1, but its state may hold views that share a buffer. */
const CHECKPOINT: FileFormat = {
  kind: "checkpoint",
  version: 2,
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
export function writeRecordSync(path: string, stored: CheckpointRecord): void {
  fs.mkdirSync(dirname(path), { recursive: true });
  replaceFileSync(path, encodeFile(CHECKPOINT, stored), { tag: stored.nonce, isDurable: true });
}

/** What a file's name and place say of it. Anyone may have renamed or copied the file. */
type Expected = Partial<Pick<CheckpointRecord, "identity" | "nonce" | "number" | "owner">>;

/** Throws an error that says what is wrong if the file is damaged, or is not the one expected. */
export function readRecordSync(path: string, expected: Expected = {}): CheckpointRecord {
  return matching(decodeFile(CHECKPOINT, fs.readFileSync(path)), expected);
}

type WithoutPart = Omit<CheckpointRecord, "part">;

/** Writes a file that only this user may read, and lets the thread go on meanwhile. */
export function writeRecord(
  path: string,
  stored: WithoutPart,
  part: Pieces,
  tag: number,
): Promise<void> {
  const write = (file: fs.promises.FileHandle) =>
    writeLargeFile(file, CHECKPOINT, encode(stored, part));
  return replaceFile(path, write, { tag, mode: 0o600, isDurable: true });
}

async function* encode(stored: WithoutPart, part: Pieces): AsyncGenerator<Uint8Array> {
  if (part.length <= PIECE_BYTES) return yield toBytes({ ...stored, part: await part.read(0) });
  // This only marks the part's place among the pieces. Memory that is never touched costs nothing.
  const place = new Uint8Array(part.length);
  for (const piece of toPieces({ ...stored, part: place })) {
    if (piece.buffer !== place.buffer) yield piece;
    else for (let at = 0; at < part.length; at += PIECE_BYTES) yield await part.read(at);
  }
}

/** As `readRecordSync`, but lets the thread go on meanwhile. */
export async function readRecord(path: string, expected: Expected): Promise<CheckpointRecord> {
  return matching(await decodeLargeFile(CHECKPOINT, await fs.promises.readFile(path)), expected);
}

function matching(found: CheckpointRecord, expected: Expected): CheckpointRecord {
  const differs = Object.entries(expected).some(([key, value]) =>
    Reflect.get(found, key) !== value
  );
  if (differs) throw new Error("it belongs to another checkpoint");
  return found;
}
