import { type Part, skipParts, unpack, valueOf } from "../../collectives/bundle.ts";
import { type Extent, readExtent, type Storage } from "../../runtime/storage/storage.ts";
import { viewOf } from "../../wire/bytes.ts";
import { LONG_RESULT_BYTES, SEGMENT_BYTES } from "../../wire/limits.ts";
import { natural } from "../../wire/validators.ts";
import { StoredBytes } from "../../runtime/storage/stored_bytes.ts";
import { type Segment, THREW } from "../protocol.ts";

/** A segment's count of tasks and its length in bytes, as big-endian doubles. */
const HEADER_BYTES = 16;
const LONG_PIECE_BYTES = 2 * SEGMENT_BYTES;

function isLong({ count, length }: { count: number; length: number }): boolean {
  return count === 1 && length > LONG_RESULT_BYTES;
}

/** Whether it is a piece of a long result, and not the last. */
export function isUnfinished({ bundle, piece }: Segment): boolean {
  return piece !== undefined && piece.offset + bundle.length < piece.total;
}

/**
 * The results of a job's first tasks, in order. It only grows. Each segment is stored as a header
 * and its bundle, and a header of zeros ends the log. Journals store this form.
 *
 * A long result has a segment of its own, which is read and appended in pieces.
 *
 * One process appends at a time. Others may read the same storage, after `scan`.
 */
export class ResultLog {
  /** How many tasks it holds. */
  length = 0;
  /** How many bytes of the storage the log takes. */
  bytes = 0;
  /** How much has been appended of the next task's result, if that comes in pieces. */
  partialBytes = 0;
  private partialSource: unknown;
  private readonly segments: (Extent & { start: number; count: number })[] = [];

  constructor(private readonly storage: Storage) {}

  /** Takes note of what another process has appended, until the log holds `wanted` tasks. */
  scan(wanted = Infinity): this {
    while (this.length < wanted) {
      const view = viewOf(readExtent(this.storage, { offset: this.bytes, length: HEADER_BYTES }));
      const [count, length] = [view.getFloat64(0), view.getFloat64(8)];
      if (!(count > 0 && natural(count) && natural(length))) break;
      this.record(count, length);
    }
    return this;
  }

  /**
   * Adds those of the segment's tasks that are new. It must not start after the log's end. Two runs of a
   * task may differ, so pieces are joined only if they have the same `source`.
   */
  append({ start, count, bundle, piece }: Segment, source?: unknown): void {
    const known = this.length - start;
    if (known < 0) throw new RangeError(`A log of ${this.length} tasks cannot go on at ${start}`);
    if (known >= count) return;
    const { offset = 0, total } = piece ?? {};
    const isNext = offset === 0 || (offset === this.partialBytes && source === this.partialSource);
    this.partialBytes = 0;
    if (!isNext) return;
    const rest = bundle.subarray(skipParts(bundle, 0, known));
    const length = offset + rest.length;
    this.storage.write(this.bytes + HEADER_BYTES + offset, rest);
    if (length < (total ?? 0)) {
      this.partialBytes = length;
      this.partialSource = source;
      return;
    }
    // The header goes last, so that a process that is killed in between leaves a whole log.
    const header = new Uint8Array(HEADER_BYTES);
    this.storage.write(this.bytes + HEADER_BYTES + length, new Uint8Array(HEADER_BYTES));
    viewOf(header).setFloat64(0, count - known);
    viewOf(header).setFloat64(8, length);
    this.storage.write(this.bytes, header);
    this.record(count - known, length);
  }

  /** The bundle of this task's result, if that is a long one. */
  longAt(task: number): StoredBytes | undefined {
    const segment = this.segments[this.placeOf(task)];
    return segment && isLong(segment) ? new StoredBytes(this.storage, segment) : undefined;
  }

  /**
   * The tasks from `start` on, up to about `SEGMENT_BYTES`, or of a long result the piece at `offset`. It
   * stops at `stop`, which the log must once have had as its length.
   */
  read(start: number, stop = this.length, offset = 0): Segment {
    const long = this.longAt(start);
    if (long !== undefined) {
      const from = offset < long.length ? offset : 0;
      const bundle = long.slice(from, Math.min(LONG_PIECE_BYTES, long.length - from)).whole();
      return { start, count: 1, bundle, piece: { offset: from, total: long.length } };
    }
    const { segments } = this;
    const first = this.placeOf(start);
    let [end, length] = [first, 0];
    while (segments[end]?.start < stop && length < SEGMENT_BYTES && !isLong(segments[end])) {
      length += segments[end++].length;
    }
    const bundle = new Uint8Array(length);
    let at = 0;
    for (const { offset, length } of segments.slice(first, end)) {
      this.storage.read(offset, bundle.subarray(at, at += length));
    }
    const skipped = skipParts(bundle, 0, start - (segments[first]?.start ?? start));
    const count = Math.max(0, (segments[end]?.start ?? this.length) - start);
    return { start, count, bundle: bundle.subarray(skipped) };
  }

  /** Everything from task `start` on, a segment or a piece at a time. */
  *from(start: number): Generator<Segment> {
    let offset = 0;
    for (let segment; (segment = this.read(start, this.length, offset)).count > 0;) {
      yield segment;
      offset = isUnfinished(segment) ? offset + segment.bundle.length : 0;
      if (offset === 0) start += segment.count;
    }
  }

  /** Every result, whole. */
  *parts(): Generator<Part> {
    for (let start = 0; start < this.length;) {
      const parts = unpack(this.longAt(start)?.whole() ?? this.read(start).bundle);
      yield* parts;
      start += parts.length;
    }
  }

  /** The place in `segments` of the one that has this task. */
  private placeOf(task: number): number {
    const { segments } = this;
    let first = 0;
    for (let after = segments.length; first < after;) {
      const middle = first + after >> 1;
      if (segments[middle].start + segments[middle].count <= task) first = middle + 1;
      else after = middle;
    }
    return first;
  }

  private record(count: number, length: number): void {
    this.segments.push({ start: this.length, count, offset: this.bytes + HEADER_BYTES, length });
    this.length += count;
    this.bytes += HEADER_BYTES + length;
  }
}

/** The first `count` values of a job without `reduce`. A task that was skipped leaves `undefined`. */
export function collect(log: ResultLog, count = log.length): unknown[] {
  const values: unknown[] = [];
  for (const part of log.parts()) {
    if (values.length < count) values.push(part.to === THREW ? undefined : valueOf(part));
  }
  return values;
}
