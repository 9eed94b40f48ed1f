/** Prints each line of a compiled program once, through rollbacks and through `--resume`. */
import * as fs from "node:fs";
import { bytesOf } from "../../wire/bytes.ts";
import { orUndefined } from "../../wire/errors.ts";
import { LineCounts, linesIn, type NumberedLines, slotOf } from "./line_counts.ts";

export interface PrinterIo {
  /** Returns a promise if the lines have only been queued. It resolves once they have been written. */
  write(lines: NumberedLines): Promise<void> | undefined;
  notify(text: string): void;
}

/** Repeated lines are compared with this many of the latest that were printed. */
const COMPARED_LINES = 4096;
/** If so many last lines of a rank differ from those that stand for them, they are shown at the end. */
const SHOWN_LINES = 20;

function hashOf(bytes: Uint8Array): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < bytes.length; at++) hash = Math.imul(hash ^ bytes[at], 0x01000193);
  return hash;
}

/** One stream of one rank. */
interface Stream {
  rank: number;
  /** The hashes of the latest printed lines, by their numbers. */
  hashes: Map<number, number>;
  /** The latest lines that were left out although they differed. */
  differing: Map<number, string>;
  /** How many lines the rank has printed since it last went back, as it counts them. */
  end: number;
}

export class PrintedOnce {
  private readonly lines = new LineCounts();
  private readonly streams = new Map<number, Stream>();
  /** The file has two numbers for each slot: the lines that were to be written, and those that were. */
  private fd: number | undefined;

  constructor(private readonly io: PrinterIo) {}

  /** From now on the counts are kept in this file, which may hold those of an earlier run. */
  keepIn(path: string): void {
    const stored = new Uint8Array(orUndefined(() => fs.readFileSync(path)) ?? []);
    const numbers = new Float64Array(stored.buffer, 0, Math.floor(stored.length / 8));
    let doubtful = 0;
    for (let slot = 0; 2 * slot < numbers.length; slot++) {
      const written = this.lines.counts[slot] = numbers[2 * slot + 1] ?? 0;
      doubtful += numbers[2 * slot] - written;
    }
    if (doubtful > 0) {
      const what = doubtful === 1 ? "one line" : `${doubtful} lines`;
      this.io.notify(`the earlier run was killed while it printed, so ${what} may come twice`);
    }
    this.fd = fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_CREAT, 0o600);
  }

  print(given: NumberedLines): void {
    const slot = slotOf(given);
    const fresh = this.lines.take(given);
    this.compare(given, fresh?.line ?? Infinity);
    if (fresh === undefined) return;
    const count = this.lines.counts[slot];
    this.store(2 * slot, count);
    const writing = this.io.write(fresh);
    if (writing === undefined) this.store(2 * slot + 1, count);
    else writing.then(() => this.store(2 * slot + 1, count));
  }

  /** A program that prints fewer lines the second time must not lose its result among them. */
  close(): void {
    for (const { rank, differing, end } of this.streams.values()) {
      for (const [line, text] of differing) {
        if (line < end - SHOWN_LINES || line >= end) continue;
        this.io.notify(
          `after a rollback, rank ${rank} printed this as its line ${line + 1}: ${text}`,
        );
      }
    }
    if (this.fd !== undefined) fs.closeSync(this.fd);
    this.fd = undefined;
  }

  private compare(given: NumberedLines, firstFresh: number): void {
    const { rank } = given;
    const slot = slotOf(given);
    if (!this.streams.has(slot)) {
      this.streams.set(slot, { rank, hashes: new Map(), differing: new Map(), end: 0 });
    }
    const stream = this.streams.get(slot)!;
    const { hashes, differing } = stream;
    stream.end = given.line;
    for (const bytes of linesIn(given.lines)) {
      const [line, hash] = [stream.end++, hashOf(bytes)];
      differing.delete(line);
      if (line >= firstFresh) hashes.set(line, hash).delete(line - COMPARED_LINES);
      else if ((hashes.get(line) ?? hash) !== hash) {
        differing.set(line, new TextDecoder().decode(bytes.subarray(0, 1000)).trimEnd());
        if (differing.size > SHOWN_LINES) differing.delete(differing.keys().next().value!);
        this.io.notify(
          "some lines came out differently after a rollback. Those printed first stand",
        );
      }
    }
  }

  private store(index: number, count: number): void {
    const { fd } = this;
    if (fd === undefined) return;
    orUndefined(() => fs.writeSync(fd, bytesOf(Float64Array.of(count)), 0, 8, 8 * index));
  }
}
