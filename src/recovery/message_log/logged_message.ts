/** A program's message as the log keeps and sends it: five numbers, and then the payload. */
import { decode, encode } from "../../wire/codec.ts";

export interface Heading {
  interval: number;
  /** The communicator's name. */
  view: number;
  /** Negative for the messages of collectives and the receipts of `ssend`. */
  tag: number;
  flags: number;
}

export interface Letter extends Heading {
  bytes: Uint8Array;
}

export const LOGGED = 1;
export const WANTS_RECEIPT = 2;
/** How far a sender may run ahead of a receiver that is not waiting for it. */
export const WINDOW_BYTES = 256 * 1024;
const HEADING_BYTES = 32;
const OVERHEAD_BYTES = 224;

export const costOf = ({ bytes }: Letter): number => bytes.length + OVERHEAD_BYTES;
export const payloadBytes = ({ bytes }: Letter): number => bytes.length - HEADING_BYTES;

/**
 * Letters are counted in streams, so that a replay may interleave tags in another order. Where
 * nothing is replayed one stream will do, and its name never changes.
 */
export function streamOf({ interval, view, tag }: Heading, replays: boolean): string {
  return replays ? `${interval} ${view} ${tag}` : "";
}

/** `flagsFor` is given the letter's cost. */
export function write(
  { interval, view, tag }: Omit<Heading, "flags">,
  data: unknown,
  flagsFor: (cost: number) => number,
): Letter {
  const { format, bytes: payload } = encode(data);
  const bytes = new Uint8Array(HEADING_BYTES + payload.length);
  const flags = flagsFor(bytes.length + OVERHEAD_BYTES);
  const heading = new DataView(bytes.buffer);
  [interval, view, tag].forEach((number, at) => heading.setFloat64(8 * at, number));
  [bytes[24], bytes[25]] = [flags, format];
  bytes.set(payload, HEADING_BYTES);
  return { interval, view, tag, flags, bytes };
}

export function parse(bytes: Uint8Array): Letter {
  const heading = new DataView(bytes.buffer, bytes.byteOffset);
  const [interval, view, tag] = [0, 8, 16].map((at) => heading.getFloat64(at));
  return { interval, view, tag, flags: bytes[24], bytes };
}

export function dataOf({ bytes }: Letter): unknown {
  return decode(bytes[25], bytes.subarray(HEADING_BYTES));
}
