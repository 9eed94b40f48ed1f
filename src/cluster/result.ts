/**
 * The result of a cluster's job as bytes: records, each after its length. The first says how the
 * job ended. The others are the segments of a pool's result log, or a program's output and
 * then its collected files.
 */
import { skipParts } from "../collectives/bundle.ts";
import type { JobResult, Segment } from "../pool/protocol.ts";
import { isUnfinished } from "../pool/results/result_log.ts";
import type { Outcome } from "../program/supervisor/outcome_tracker.ts";
import type { LinePlace } from "../runtime/process/stdio.ts";
import { readExtent, type Storage } from "../runtime/storage/storage.ts";
import { concat, lengthOf, viewOf } from "../wire/bytes.ts";
import { fromBytes, toBytes } from "../wire/codec.ts";
import { SEGMENT_BYTES } from "../wire/limits.ts";

/** For a job that collects its values, `result` is missing. */
export type PoolResult = JobResult;

/** A piece of a program's output. `offset` counts the bytes of both streams before it. */
export interface OutputPiece {
  stream: "stdout" | "stderr";
  offset: number;
  lines: Uint8Array;
  /** Given for a compiled program that takes snapshots. */
  place?: LinePlace;
}

export interface ProgramResult {
  /** The run that gave this result, as in `Details`. */
  run: string;
  outcomes: (Outcome | undefined)[];
  failure?: { message: string; exitCode: number; rank?: number };
  incompleteReason?: string;
}

const LENGTH_BYTES = 4;

/**
 * The first `tasks` results, in segments whose bounds depend on nothing else. So hosts that have the
 * same results have the same chunks, and need not copy them from each other.
 */
export function* resegmented(segments: Iterable<Segment>, tasks: number): Generator<Segment> {
  let start = 0;
  let next = 0;
  let parts: Uint8Array[] = [];
  for (const segment of segments) {
    const { bundle } = segment;
    if (next === tasks) return;
    if (segment.piece !== undefined) {
      if (next > start) yield { start, count: next - start, bundle: concat(parts) };
      yield segment;
      if (!isUnfinished(segment)) next++;
      start = next;
      parts = [];
      continue;
    }
    let from = 0;
    let room = SEGMENT_BYTES - lengthOf(parts);
    for (let at = 0; at < bundle.length && next < tasks;) {
      at = skipParts(bundle, at, 1);
      if (++next < tasks && at - from < room) continue;
      yield { start, count: next - start, bundle: concat([...parts, bundle.subarray(from, at)]) };
      start = next;
      parts = [];
      from = at;
      room = SEGMENT_BYTES;
    }
    parts.push(bundle.subarray(from));
  }
}

export function* packRecords(head: unknown, ...rest: Iterable<unknown>[]): Generator<Uint8Array> {
  for (const records of [[head], ...rest]) {
    for (const record of records) {
      const [bytes, length] = [toBytes(record), new Uint8Array(LENGTH_BYTES)];
      viewOf(length).setUint32(0, bytes.length);
      yield* [length, bytes];
    }
  }
}

export function* unpackRecords(storage: Storage, bytes: number): Generator<unknown> {
  for (let offset = 0; offset < bytes;) {
    const length = viewOf(readExtent(storage, { offset, length: LENGTH_BYTES })).getUint32(0);
    yield fromBytes(readExtent(storage, { offset: offset + LENGTH_BYTES, length }));
    offset += LENGTH_BYTES + length;
  }
}
