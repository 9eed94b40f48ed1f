/**
 * What a path was like before a program changed it, kept in a record on disk.
 *
 * The record is a line of JSON, and then blocks of the old contents, each after its number. A block
 * is added just before the program first changes it. So the old contents are the kept blocks, and the
 * present file's everywhere else. A record that a kill has cut short loses only a block that was not
 * changed yet.
 */
import { Buffer } from "node:buffer";
import * as fs from "node:fs";
import { viewOf } from "../../wire/bytes.ts";
import { orUndefined } from "../../wire/errors.ts";

const BLOCK_BYTES = 64 * 1024;
const NUMBER_BYTES = 4;
const OWNER_WRITES = 0o200;
/** The line holds a path and a link's target, which may have an escape for each byte. */
const MAX_HEAD_BYTES = 64 * 1024;

export interface Head {
  path: string;
  kind: "none" | "file" | "folder" | "link";
  size: number;
  mode: number;
  target?: string;
}

export function headOf(path: string): Head {
  const stats = orUndefined(() => fs.lstatSync(path));
  if (stats === undefined) return { path, kind: "none", size: 0, mode: 0 };
  const mode = stats.mode & 0o7777;
  if (stats.isSymbolicLink()) {
    return { path, kind: "link", size: 0, mode, target: fs.readlinkSync(path) };
  }
  return stats.isDirectory()
    ? { path, kind: "folder", size: 0, mode }
    : { path, kind: "file", size: stats.size, mode };
}

function withFile<T>(path: string, flags: string, use: (fd: number) => T): T {
  const fd = fs.openSync(path, flags);
  try {
    return use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

function readAt(fd: number, offset: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  return bytes.subarray(0, fs.readSync(fd, bytes, 0, length, offset));
}

function writeAt(fd: number, offset: number, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) {
    done += fs.writeSync(fd, bytes, done, bytes.length - done, offset + done);
  }
}

export class PriorState {
  /** Where each kept block lies in the record. */
  private readonly blocks = new Map<number, number>();

  private constructor(public record: string, readonly head: Head, private end: number) {}

  /** Starts the record of a path as it is now. */
  static begin(record: string, path: string): PriorState {
    const head = headOf(path);
    const line = new TextEncoder().encode(`${JSON.stringify(head)}\n`);
    fs.writeFileSync(record, line, { mode: 0o600 });
    return new PriorState(record, head, line.length);
  }

  /** Undefined if even its first line was cut short. */
  static load(record: string): PriorState | undefined {
    return withFile(record, "r", (fd) => {
      const start = readAt(fd, 0, MAX_HEAD_BYTES);
      const line = start.subarray(0, start.indexOf(10) + 1);
      if (line.length === 0) return undefined;
      const prior = new PriorState(record, JSON.parse(new TextDecoder().decode(line)), line.length);
      for (const { size } = fs.fstatSync(fd); prior.end + NUMBER_BYTES <= size;) {
        const number = viewOf(readAt(fd, prior.end, NUMBER_BYTES)).getUint32(0);
        if (prior.end + NUMBER_BYTES + prior.lengthOf(number) > size) break;
        prior.note(number);
      }
      return prior;
    });
  }

  /** Call before the bytes in this range change. */
  keep(start: number, end: number): void {
    const numbers = this.missingIn(start, end);
    if (numbers.length > 0) this.copy(this.head.path, numbers, (number) => number * BLOCK_BYTES);
  }

  /** Takes over the blocks of the state that came next, so that this one can be restored without it. */
  absorb(next: PriorState): void {
    const numbers = this.missingIn(0, Infinity).filter((number) => next.blocks.has(number));
    if (numbers.length > 0) this.copy(next.record, numbers, (number) => next.blocks.get(number)!);
  }

  /** Whether a file of `size` bytes has all that the record lacks. */
  fits(size: number): boolean {
    return this.missingIn(0, Infinity)
      .every((number) => number * BLOCK_BYTES + this.lengthOf(number) <= size);
  }

  /** Removes what is at the path, unless it is of the right kind. Call it for deeper paths first. */
  clear(): void {
    const { path, kind } = this.head;
    const present = headOf(path).kind;
    if (present === "none" || (present === kind && kind !== "link")) return;
    // Whatever else has come into a folder is not the program's, and stays.
    if (present === "folder") orUndefined(() => fs.rmdirSync(path));
    else fs.unlinkSync(path);
  }

  /** Call it after `clear`, for shallower paths first. It can be repeated if it is cut short. */
  restore(): void {
    const { path, kind, size, mode, target } = this.head;
    if (kind === "folder") fs.mkdirSync(path, { recursive: true, mode });
    if (kind === "link") fs.symlinkSync(target!, path);
    if (kind !== "file") return;
    if (!fs.existsSync(path)) fs.writeFileSync(path, "");
    // The change may have been refused, and then this one would be too.
    if (!this.isAsBefore()) {
      // Another file may have been moved here.
      if ((headOf(path).mode & OWNER_WRITES) === 0) fs.chmodSync(path, mode | OWNER_WRITES);
      withFile(path, "r+", (file) => {
        for (const [start, bytes] of this.keptBlocks()) writeAt(file, start, bytes);
        fs.ftruncateSync(file, size);
      });
    }
    if (headOf(path).mode !== mode) fs.chmodSync(path, mode);
  }

  private isAsBefore(): boolean {
    const { path, size } = this.head;
    if (headOf(path).size !== size) return false;
    return this.blocks.size === 0 || withFile(path, "r", (file) => {
      for (const [start, bytes] of this.keptBlocks()) {
        if (Buffer.compare(bytes, readAt(file, start, bytes.length)) !== 0) return false;
      }
      return true;
    });
  }

  /** Each with its place in the file. */
  private *keptBlocks(): Generator<[start: number, bytes: Uint8Array]> {
    const record = fs.openSync(this.record, "r");
    try {
      for (const [number, offset] of this.blocks) {
        yield [number * BLOCK_BYTES, readAt(record, offset, this.lengthOf(number))];
      }
    } finally {
      fs.closeSync(record);
    }
  }

  private lengthOf(number: number): number {
    return Math.min(BLOCK_BYTES, this.head.size - number * BLOCK_BYTES);
  }

  private missingIn(start: number, end: number): number[] {
    const numbers: number[] = [];
    const limit = Math.min(end, this.head.size);
    if (start >= limit) return numbers;
    for (let number = Math.floor(start / BLOCK_BYTES); number * BLOCK_BYTES < limit; number++) {
      if (!this.blocks.has(number)) numbers.push(number);
    }
    return numbers;
  }

  private copy(source: string, numbers: number[], offsetOf: (number: number) => number): void {
    withFile(source, "r", (from) =>
      withFile(this.record, "r+", (record) => {
        for (const number of numbers) {
          const entry = new Uint8Array(NUMBER_BYTES + this.lengthOf(number));
          viewOf(entry).setUint32(0, number);
          entry.set(readAt(from, offsetOf(number), this.lengthOf(number)), NUMBER_BYTES);
          writeAt(record, this.end, entry);
          this.note(number);
        }
      }));
  }

  private note(number: number): void {
    this.blocks.set(number, this.end + NUMBER_BYTES);
    this.end += NUMBER_BYTES + this.lengthOf(number);
  }
}
