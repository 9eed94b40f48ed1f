/** A bundle is one message that holds several encoded values, which members forward undecoded. */
import { concat, NO_BYTES, viewOf } from "../wire/bytes.ts";
import { decode, encode } from "../wire/codec.ts";
import { malformed } from "../wire/errors.ts";
import { LARGE_PART_BYTES } from "../wire/limits.ts";
import type { Aggregate, NotedValue } from "./exchange.ts";

/** One encoded value in a bundle, with the members that it goes from and to. */
export interface Part {
  from: number;
  to: number;
  format: number;
  bytes: Uint8Array;
}

/** The format of an empty placeholder for a large part, which is sent in a message of its own. */
const PLACEHOLDER = 255;
export const PART_HEADER_BYTES = 16;

export function partOf(from: number, to: number, value: unknown): Part {
  const { format, bytes } = encode(value);
  return bytes.length < LARGE_PART_BYTES
    ? { from, to, format, bytes }
    : { from, to, format: PLACEHOLDER, bytes: NO_BYTES };
}

export function isPlaceholder(part: Part): boolean {
  return part.format === PLACEHOLDER;
}

export function valueOf(part: Part): unknown {
  return decode(part.format, part.bytes);
}

export function pack(parts: readonly Part[]): Uint8Array {
  const bundle = new Uint8Array(
    parts.reduce((sum, part) => sum + PART_HEADER_BYTES + part.bytes.length, 0),
  );
  const view = viewOf(bundle);
  let at = 0;
  for (const part of parts) {
    writePartHeader(view, at, part);
    bundle.set(part.bytes, at + PART_HEADER_BYTES);
    at += PART_HEADER_BYTES + part.bytes.length;
  }
  return bundle;
}

export function writePartHeader(
  view: DataView,
  at: number,
  part: Omit<Part, "bytes"> & { bytes: { length: number } },
): void {
  view.setUint32(at, part.from);
  view.setUint32(at + 4, part.to);
  view.setUint32(at + 8, part.format);
  view.setUint32(at + 12, part.bytes.length);
}

export function readPartHeader(view: DataView, at: number): Omit<Part, "bytes"> {
  return { from: view.getUint32(at), to: view.getUint32(at + 4), format: view.getUint32(at + 8) };
}

/** The offset of the part that comes `count` parts after the one at `offset`. */
export function skipParts(bundle: Uint8Array, offset: number, count: number): number {
  const view = viewOf(bundle);
  for (let left = count; left > 0; left--) {
    offset += PART_HEADER_BYTES + view.getUint32(offset + 12);
  }
  return offset;
}

export function unpack(bundle: unknown): Part[] {
  const view = viewOf(bundle as Uint8Array);
  const parts: Part[] = [];
  for (let at = 0; at < view.byteLength;) {
    const end = at + PART_HEADER_BYTES +
      (at + PART_HEADER_BYTES <= view.byteLength ? view.getUint32(at + 12) : 0);
    if (end > view.byteLength) throw malformed("a bundle is cut off");
    parts.push({
      from: view.getUint32(at),
      to: view.getUint32(at + 4),
      format: view.getUint32(at + 8),
      bytes: (bundle as Uint8Array).subarray(at + PART_HEADER_BYTES, end),
    });
    at = end;
  }
  return parts;
}

/** Collects bundles. Their concatenation is itself a bundle, so none needs to be unpacked. */
export class Bundles implements Aggregate {
  private readonly bundles: Uint8Array[];

  constructor(own: Part) {
    this.bundles = [pack([own])];
  }

  pack(): NotedValue {
    return { data: concat(this.bundles), note: 0 };
  }

  add({ data }: NotedValue): void {
    this.bundles.push(data as Uint8Array);
  }
}
