import { skipParts, unpack, valueOf } from "../../collectives/bundle.ts";
import { type Extent, readExtent, type Storage } from "../../runtime/storage/storage.ts";
import { viewOf } from "../../wire/bytes.ts";
import { SEGMENT_BYTES } from "../../wire/limits.ts";
import { natural } from "../../wire/validators.ts";
import { type Segment, THREW } from "../protocol.ts";

/** A segment's count of tasks and its length in bytes, as big-endian doubles. */
const HEADER_BYTES = 16;

/**
 * The results of a job's first tasks, in order. It only grows. Each segment is stored as a header
 * and its bundle, and a header of zeros ends the log. Journals store this form.
 *
 * One process appends at a time. Others may read the same storage, after `scan`.
 */
export class ResultLog {
  /** How many tasks it holds. */
  length = 0;
  /** How many bytes of the storage the log takes. */
  bytes = 0;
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

  /** Adds those of the segment's tasks that are new. It must not start after the log's end. */
  append({ start, count, bundle }: Segment): void {
    const known = this.length - start;
    if (known < 0) throw new RangeError(`A log of ${this.length} tasks cannot go on at ${start}`);
    if (known >= count) return;
    const rest = bundle.subarray(skipParts(bundle, 0, known));
    const header = new Uint8Array(HEADER_BYTES);
    // The header goes last, so that a process that is killed in between leaves a whole log.
    this.storage.write(this.bytes + HEADER_BYTES, rest);
    this.storage.write(this.bytes + HEADER_BYTES + rest.length, new Uint8Array(HEADER_BYTES));
    viewOf(header).setFloat64(0, count - known);
    viewOf(header).setFloat64(8, rest.length);
    this.storage.write(this.bytes, header);
    this.record(count - known, rest.length);
  }

  /** The tasks from `start` on, up to about `SEGMENT_BYTES`. It stops at `stop`, which the log must once have had as its length. */
  read(start: number, stop = this.length): Segment {
    const { segments } = this;
    let first = 0;
    for (let after = segments.length; first < after;) {
      const middle = first + after >> 1;
      if (segments[middle].start + segments[middle].count <= start) first = middle + 1;
      else after = middle;
    }
    let [end, length] = [first, 0];
    while (segments[end]?.start < stop && length < SEGMENT_BYTES) length += segments[end++].length;
    const bundle = new Uint8Array(length);
    let at = 0;
    for (const { offset, length } of segments.slice(first, end)) {
      this.storage.read(offset, bundle.subarray(at, at += length));
    }
    const skipped = skipParts(bundle, 0, start - (segments[first]?.start ?? start));
    const count = Math.max(0, (segments[end]?.start ?? this.length) - start);
    return { start, count, bundle: bundle.subarray(skipped) };
  }

  /** Everything from task `start` on, a segment at a time. */
  *from(start: number): Generator<Segment> {
    for (let segment; (segment = this.read(start)).count > 0; start += segment.count) yield segment;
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
  for (const { bundle } of log.from(0)) {
    for (const part of unpack(bundle)) {
      if (values.length < count) values.push(part.to === THREW ? undefined : valueOf(part));
    }
  }
  return values;
}
