/** A program's message as the log keeps and sends it: five numbers, and then the payload. */
import { decode, encode } from "../../wire/codec.ts";

export interface LoggedMessage {
  /** The number of the last checkpoint before it was sent. */
  interval: number;
  /** The communicator's `CommDescriptor.name`. */
  commId: number;
  /** Negative for the messages of collectives and the receipts of `ssend`. */
  tag: number;
  flags: number;
  bytes: Uint8Array;
}

/** A flag: the sender keeps the message for replays. */
export const LOGGED = 1;
/** A flag: the message is from `ssend`, so the receiver must report the match. */
export const WANTS_RECEIPT = 2;
const HEADER_BYTES = 32;
/** An estimate of the memory that a message takes beside its bytes. */
const OVERHEAD_BYTES = 224;

export const costOf = ({ bytes }: LoggedMessage): number => bytes.length + OVERHEAD_BYTES;
export const payloadBytes = ({ bytes }: LoggedMessage): number => bytes.length - HEADER_BYTES;

/**
 * The stream in which a message is counted. There is one for each checkpoint interval, communicator
 * and tag, because a replay may interleave those in another order. Under rollback "none" nothing is
 * replayed, so a single stream is enough.
 */
export function streamOf({ interval, commId, tag }: LoggedMessage, replays: boolean): string {
  return replays ? `${interval} ${commId} ${tag}` : "";
}

/**
 * Encodes a message. `flagsFor` is given its cost, which decides whether the log has room for it.
 */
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
