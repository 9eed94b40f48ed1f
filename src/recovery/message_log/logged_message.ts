/** A program's message as the log keeps and sends it: five numbers, and then the payload. */
import { decode, encode } from "../../wire/codec.ts";

export interface LoggedMessage {
  interval: number;
  /** The communicator's name. */
  commId: number;
  /** Negative for the messages of collectives and the receipts of `ssend`. */
  tag: number;
  flags: number;
  bytes: Uint8Array;
}

export const LOGGED = 1;
export const WANTS_RECEIPT = 2;
/** How far a sender may run ahead of a receiver that is not waiting for it. */
export const WINDOW_BYTES = 256 * 1024;
const HEADER_BYTES = 32;
const OVERHEAD_BYTES = 224;

export const costOf = ({ bytes }: LoggedMessage): number => bytes.length + OVERHEAD_BYTES;
export const payloadBytes = ({ bytes }: LoggedMessage): number => bytes.length - HEADER_BYTES;

/**
 * Letters are counted in streams, so that a replay may interleave tags in another order. Where
 * nothing is replayed one stream will do, and its name never changes.
 */
export function streamOf({ interval, commId, tag }: LoggedMessage, replays: boolean): string {
  return replays ? `${interval} ${commId} ${tag}` : "";
}

/** `flagsFor` is given the letter's cost. */
export function encodeMessage(
  { interval, commId, tag }: Omit<LoggedMessage, "flags" | "bytes">,
  data: unknown,
  flagsFor: (cost: number) => number,
): LoggedMessage {
  const { format, bytes: payload } = encode(data);
  const bytes = new Uint8Array(HEADER_BYTES + payload.length);
  const flags = flagsFor(bytes.length + OVERHEAD_BYTES);
  const header = new DataView(bytes.buffer);
  [interval, commId, tag].forEach((number, at) => header.setFloat64(8 * at, number));
  [bytes[24], bytes[25]] = [flags, format];
  bytes.set(payload, HEADER_BYTES);
  return { interval, commId, tag, flags, bytes };
}

export function decodeMessage(bytes: Uint8Array): LoggedMessage {
  const header = new DataView(bytes.buffer, bytes.byteOffset);
  const [interval, commId, tag] = [0, 8, 16].map((at) => header.getFloat64(at));
  return { interval, commId, tag, flags: bytes[24], bytes };
}

export function dataOf({ bytes }: LoggedMessage): unknown {
  return decode(bytes[25], bytes.subarray(HEADER_BYTES));
}

/** Deletes the entries whose keys start with the number of an earlier interval. */
export function dropBefore(interval: number, entries: Map<string, unknown>): void {
  for (const key of entries.keys()) if (parseInt(key) < interval) entries.delete(key);
}
