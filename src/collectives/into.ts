/**
 * Puts a collective's result in the caller's arrays, in two steps. While the call runs, a message
 * is received straight into its place if it fits there and would overwrite nothing that is still to
 * be sent. At the end, `fill` or `fillParts` copies whatever is not in its place yet, and raises for
 * what does not fit. So a rank whose `into` is wrong still does its share of the call.
 */
import { misfit, type Placer } from "../actors/operations.ts";
import { arrayTypeOf, copyInto, isTypedArray, type TypedArray } from "../wire/arrays.ts";
import { TruncatedError } from "../wire/errors.ts";
import type { Exchange, NotedValue } from "./exchange.ts";

/** Where a list of parts goes: end to end in one array, or each in an array of its own. */
export type PartBuffers = TypedArray | readonly (TypedArray | undefined)[];

/** Copying an array of up to this size costs less than looking at its `buffer`. */
const TINY_BYTES = 64;

export function overlaps(a: TypedArray, b: TypedArray): boolean {
  return a.buffer === b.buffer && a.byteOffset < b.byteOffset + b.byteLength &&
    b.byteOffset < a.byteOffset + a.byteLength;
}

function firstOf(array: TypedArray, length: number): TypedArray {
  return length === array.length ? array : array.subarray(0, length);
}

/** Throws what a receive would, unless `data` is an array of `into`'s type that fits in `room`. */
export function checkFits(data: unknown, into: TypedArray, room = into.length): TypedArray {
  const isSameType = arrayTypeOf(data) === arrayTypeOf(into);
  if (isSameType && (data as TypedArray).length <= room) return data as TypedArray;
  throw misfit(data, into, room);
}

/** Copies `data` to the start of `into` unless it is there, and returns the part that it fills. */
export function fill(into: TypedArray | undefined, data: unknown): unknown {
  if (into === undefined) return data;
  const array = checkFits(data, into);
  const isThere = array.byteLength > TINY_BYTES && array.byteOffset === into.byteOffset &&
    array.buffer === into.buffer;
  if (!isThere) copyInto(into, array);
  return firstOf(into, array.length);
}

/**
 * Like `fill`, for a list. A part that is undefined, as a blank's is, takes no room. The part at
 * `own` may lie where others belong, so it is moved first.
 */
export function fillParts(into: PartBuffers | undefined, parts: unknown[], own = 0): unknown[] {
  if (into === undefined) return parts;
  const places = isTypedArray(into) ? endToEnd(into, parts) : into;
  const put = (at: number): unknown =>
    parts[at] === undefined ? undefined : fill(places[at], parts[at]);
  const first = put(own);
  return parts.map((_, at) => at === own ? first : put(at));
}

function endToEnd(into: TypedArray, parts: unknown[]): TypedArray[] {
  let end = 0;
  const places = parts.map((part) =>
    into.subarray(end, end += part === undefined ? 0 : checkFits(part, into, Infinity).length)
  );
  if (end <= into.length) return places;
  const text = `The parts have ${end} elements, but "into" has room for ${into.length}`;
  throw new TruncatedError(text, parts);
}

/** `fill`, once the call's sends no longer need what `into` holds. */
export async function deliver(
  exchange: Exchange,
  into: TypedArray | undefined,
  data: unknown,
): Promise<unknown> {
  const sending = into && exchange.sent();
  if (sending !== undefined) await sending;
  return fill(into, data);
}

/** `fillParts`, once the call's sends no longer need what `into` holds. */
export async function deliverParts(
  exchange: Exchange,
  into: PartBuffers | undefined,
  parts: unknown[],
  own?: number,
): Promise<unknown[]> {
  const sending = into && exchange.sent();
  if (sending !== undefined) await sending;
  return fillParts(into, parts, own);
}

/** Places a message at the start of `into`, if it fits and overwrites none of `outgoing`. */
export function placerFor(into: TypedArray | undefined, outgoing: readonly unknown[] = []): Placer {
  return (type, length) => {
    if (into === undefined || type !== arrayTypeOf(into) || length > into.length) return undefined;
    if (length * into.BYTES_PER_ELEMENT <= TINY_BYTES) return undefined;
    const place = firstOf(into, length);
    return outgoing.some((data) => isTypedArray(data) && overlaps(data, place)) ? undefined : place;
  };
}

/** Finds the places of a list's parts as their lengths become known. */
export class Placement {
  /** Whether a part's place depends on the parts before it, which must then be placed first. */
  readonly isOrdered: boolean;
  private offset = 0;

  /**
   * @param outgoing What this member sends or keeps, which no message may overwrite.
   * @param indexOf Turns an algorithm's number for a part into its position in the caller's list,
   *   or -1 if the caller does not get it.
   */
  constructor(
    private readonly into: PartBuffers,
    private readonly outgoing: readonly unknown[],
    private readonly indexOf = (slot: number): number => slot,
  ) {
    this.isOrdered = isTypedArray(into);
  }

  /** Leaves room for a part that is at hand already. */
  pass(slot: number, part: unknown): void {
    if (isTypedArray(part) && this.indexOf(slot) >= 0) this.offset += part.length;
  }

  placerOf(slot: number): Placer {
    const { into, outgoing } = this;
    const index = this.indexOf(slot);
    if (index < 0) return placerFor(undefined);
    if (!isTypedArray(into)) return placerFor(into[index], outgoing);
    return (type, length) =>
      placerFor(into.subarray(this.offset, this.offset += length), outgoing)(type, length);
  }
}

/**
 * Completes `parts` with one message from each member in `senders`, which has undefined where the
 * part is at hand. The caller must have started its sends, since this may wait for one sender's
 * envelope before it asks for the next. The payloads still travel at the same time.
 */
export async function receiveParts(
  exchange: Exchange,
  parts: unknown[],
  senders: readonly (number | undefined)[],
  placement?: Placement,
): Promise<unknown[]> {
  const arrivals: Promise<NotedValue>[] = [];
  const last = senders.findLastIndex((from) => from !== undefined);
  for (let slot = 0; slot <= last; slot++) {
    const from = senders[slot];
    if (from === undefined) placement?.pass(slot, parts[slot]);
    else if (placement?.isOrdered && slot < last) {
      const placer = placement.placerOf(slot);
      await new Promise<void>((matched, failed) => {
        arrivals[slot] = exchange.recv(from, (type, length) => {
          matched();
          return placer(type, length);
        });
        arrivals[slot].catch(failed);
      });
    } else arrivals[slot] = exchange.recv(from, placement?.placerOf(slot));
  }
  for (let slot = 0; slot <= last; slot++) {
    if (senders[slot] !== undefined) parts[slot] = (await arrivals[slot]).data;
  }
  return parts;
}
