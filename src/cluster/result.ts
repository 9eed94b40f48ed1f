/**
 * The result of a cluster's job as bytes: records, each after its length. The first says how the
 * job ended. The others are the segments of a pool's result log, or a program's output.
 */
import type { JobResult } from "../pool/protocol.ts";
import type { Outcome } from "../program/supervisor/outcome_tracker.ts";
import { readExtent, type Storage } from "../runtime/storage/storage.ts";
import { viewOf } from "../wire/bytes.ts";
import { fromBytes, toBytes } from "../wire/codec.ts";

/** For a job that collects its values, `result` is missing. */
export type PoolResult = JobResult;

export interface ProgramResult {
  /** The run that gave this result, as in a `JobView`. */
  run: string;
  outcomes: (Outcome | undefined)[];
  failure?: { message: string; exitCode: number; rank?: number };
  incompleteReason?: string;
}

const LENGTH_BYTES = 4;

export function* packRecords(head: unknown, rest: Iterable<unknown>): Generator<Uint8Array> {
  for (const records of [[head], rest]) {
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
