/**
 * Writes a job's rows to a file that may hold some of them already. Pure.
 *
 * Rows are always rendered from the first task on. As far as the file reaches, they are compared
 * with it, and only the rest is appended. So a file that a kill has cut off anywhere is completed
 * with no row lost or repeated, and one that is not this job's is never changed. A file that
 * something else removes, cuts or replaces during the run is treated in the same way, from its start.
 */
import { JobFailedError } from "../../wire/errors.ts";
import type { JobRows, Row, RowSink } from "../results/job_rows.ts";
import type { RowFormat } from "./row_formats.ts";

export interface OutputTarget {
  /** How messages name it. */
  readonly name: string;
  readonly length: number;
  read(offset: number, length: number): Uint8Array;
  append(bytes: Uint8Array): void;
  /** Replaces all the contents at once, or not at all. */
  replace(contents: Iterable<Uint8Array>): void;
  /**
   * Opens the file again if something else has changed it, and returns whether it did. A quick look
   * misses a change that keeps the file's length.
   */
  reopenIfChanged(look: "quick" | "thorough"): boolean;
  close(): void;
}

const MAX_HEADER_BYTES = 1024 * 1024;
const NEWLINE = 10;
const encoder = new TextEncoder();

export class OutputWriter implements RowSink {
  /** How many bytes of the file are known to be this job's. */
  private position = 0;
  /** How many rows those bytes hold. */
  private count = 0;
  private hasSaidChanged = false;

  /** Throws if the file's start already shows that it is not this job's. */
  constructor(
    private readonly target: OutputTarget,
    private readonly format: RowFormat,
    private readonly rows: JobRows,
    private readonly say: (line: string) => void,
  ) {
    this.compare(encoder.encode(format.opening(rows.firstInput())));
    format.adopt(
      new TextDecoder().decode(target.read(0, Math.min(target.length, MAX_HEADER_BYTES))),
    );
  }

  write(rows: Row[]): void {
    const { format, target } = this;
    this.repair("quick");
    const misfit = rows.findIndex((row) => !format.fits(row));
    if (misfit !== 0) this.emit(misfit < 0 ? rows : rows.slice(0, misfit));
    if (misfit < 0) return;
    // A row has a new column. An earlier run of this job would have widened the header there too.
    const hasHeader = format.header() !== "";
    if (hasHeader && this.position < target.length) throw this.foreign(this.position);
    for (const row of rows.slice(misfit)) format.fits(row);
    format.widen();
    if (!hasHeader) return this.emit(rows);
    this.count = rows.at(-1)!.index + 1;
    target.replace(this.rendered());
    this.position = target.length;
  }

  finish(): void {
    this.repair("thorough");
    if (this.position === 0) {
      this.format.widen();
      this.emit([]);
    }
    if (this.position < this.target.length) throw this.foreign(this.position);
  }

  /** Empties the file, if it holds nothing but the rows that have been written. */
  clear(): void {
    if (this.position === 0) this.emit([]);
    if (this.position < this.target.length) throw this.foreign(this.position);
    this.target.replace([]);
  }

  close(): void {
    for (const notice of this.format.notices()) this.say(`in ${this.target.name}, ${notice}`);
    this.target.close();
  }

  /** If something else has changed the file, gives it the rows so far again. */
  private repair(look: "quick" | "thorough"): void {
    if (!this.target.reopenIfChanged(look) || this.position === 0) return;
    this.position = 0;
    for (const bytes of this.rendered()) this.put(bytes);
    if (this.hasSaidChanged) return;
    this.hasSaidChanged = true;
    this.say(
      `warning: ${this.target.name} was removed, cut or replaced. It has all its rows again`,
    );
  }

  private *rendered(): Generator<Uint8Array> {
    const { format, count } = this;
    yield encoder.encode(format.header());
    for (const rows of this.rows.between(0, count)) yield encoder.encode(format.render(rows));
  }

  private emit(rows: Row[]): void {
    const header = this.position === 0 ? this.format.header() : "";
    this.put(encoder.encode(header + this.format.render(rows)));
    this.count += rows.length;
  }

  /** Makes these the file's bytes at `position`, unless it has others there. */
  private put(bytes: Uint8Array): void {
    const known = this.compare(bytes);
    if (known < bytes.length) this.target.append(bytes.subarray(known));
    this.position += bytes.length;
  }

  /** Returns how many of the bytes the file has at `position`. Throws if it has others there. */
  private compare(bytes: Uint8Array): number {
    const { target, position } = this;
    const stored = target.read(position, Math.min(bytes.length, target.length - position));
    const differing = stored.findIndex((byte, at) => byte !== bytes[at]);
    if (differing >= 0) throw this.foreign(position + differing);
    return stored.length;
  }

  private foreign(offset: number): JobFailedError {
    let line = 1;
    for (let at = 0; at < offset; at += MAX_HEADER_BYTES) {
      for (const byte of this.target.read(at, Math.min(MAX_HEADER_BYTES, offset - at))) {
        if (byte === NEWLINE) line++;
      }
    }
    return new JobFailedError(
      `${this.target.name} differs from this job's output in line ${line}, and is left as it is. Name another file, or give --overwrite`,
    );
  }
}
