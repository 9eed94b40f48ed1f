/** The argument checks that the plain and the logged communicator share. Each throws at once. */
import type { PartBuffers } from "../collectives/into.ts";
import { arrayTypeOf, isTypedArray, type TypedArray } from "../wire/arrays.ts";
import { checkInteger, show, TruncatedError } from "../wire/errors.ts";
import { MAX_TAG } from "../wire/limits.ts";
import type { RecvOptions, SendOptions, SendrecvOptions } from "./comm/messages.ts";
import { checkStrided } from "./comm/strided.ts";
import { checkKeys } from "./options.ts";

const PROBE_KEYS = ["source", "tag", "signal"];
const RECV_KEYS = [...PROBE_KEYS, "into", "strided"];
const SENDRECV_KEYS = [...RECV_KEYS, "dest", "recvTag", "recvStrided"];
const SEND_KEYS = ["dest", "tag", "strided"];
const ROOT_KEYS = ["root", "into"];
const INTO_KEYS = ["into"];

export type ReceiveCall = "recv" | "irecv" | "probe" | "iprobe";

/** Checks the options of `send` or `ssend`. */
export function checkSend(options: SendOptions, size: number): void {
  checkKeys("send", options, SEND_KEYS);
  checkDestination(options, size);
}

/** Checks the options of a receive or a probe. */
export function checkReceive(call: ReceiveCall, options: RecvOptions, size: number): void {
  checkKeys(call, options, call === "recv" || call === "irecv" ? RECV_KEYS : PROBE_KEYS);
  checkSource(options, size);
}

/**
 * Checks the send and the receive before either starts. Returns the options of the receive, if
 * there is one.
 */
export function checkSendrecv<T>(options: SendrecvOptions<T>, size: number) {
  checkKeys("sendrecv", options, SENDRECV_KEYS);
  const { dest, source, tag, recvTag = tag, into, recvStrided: strided, signal } = options;
  if (dest !== null) checkDestination(options, size);
  return source === null
    ? undefined
    : checkSource({ source, tag: recvTag, into, strided, signal }, size);
}

/**
 * Returns `rank` if a communicator of `size` ranks has it. `action` is a phrase for the error
 * message, such as "send to".
 */
export function checkRank(action: string, rank: unknown, size: number): number {
  if (typeof rank === "number" && Number.isInteger(rank) && rank >= 0 && rank < size) return rank;
  const Kind = typeof rank === "number" ? RangeError : TypeError;
  const range = size === 1 ? "only rank 0" : `ranks 0 to ${size - 1}`;
  throw new Kind(`Cannot ${action} rank ${show(rank)}: the communicator has ${range}`);
}

function checkDestination({ dest, tag }: SendrecvOptions, size: number): void {
  if (dest !== null) checkRank("send to", dest, size);
  if (tag !== undefined) checkInteger("A tag", tag, 0, MAX_TAG);
}

/** Checks the options of a collective that has a root, and returns the root. */
export function checkRoot(call: string, options: { root?: number }, size: number): number {
  checkKeys(call, options, ROOT_KEYS);
  return checkRank(`root ${call} at`, options.root ?? 0, size);
}

/** Checks the flag that is given to `agree`. */
export function checkFlag(flag: unknown): void {
  if (typeof flag !== "boolean") checkInteger("A flag", flag, -(2 ** 31), 2 ** 32 - 1);
}

function checkSource<T>(options: RecvOptions<T>, size: number): RecvOptions<T> {
  const { source, tag, into, strided } = options;
  if (source !== undefined && source !== null) checkRank("receive from", source, size);
  if (tag !== undefined) checkInteger("A tag", tag, 0, MAX_TAG);
  checkBuffer(into);
  if (strided !== undefined) checkStrided('"into"', into, strided);
  return options;
}

/** Returns the `into` option of a call that gives one array. */
export function checkBuffer(into: unknown): TypedArray | undefined {
  if (into === undefined || isTypedArray(into)) return into;
  throw new TypeError(`Cannot receive into ${show(into)}: "into" must be a typed array`);
}

/** Checks the list that is given to `waitAny`, `waitSome` or `waitAll`. */
export function checkRequests(call: string, list: unknown, isOurs: (item: object) => boolean) {
  if (!Array.isArray(list) || !list.every(isOurs)) {
    throw new TypeError(`${call} takes an array of what irecv returns, not ${show(list)}`);
  }
  if (list.length > 0 || call === "waitAll") return;
  throw new RangeError(`${call} needs at least one request`);
}

/** What `waitAny` and `waitSome` raise when they have given every request of their list. */
export function noRequestLeft(call: string): RangeError {
  return new RangeError(`${call} has no request left: waitAny or waitSome has given each of them`);
}

/** Returns `parts` if it has `count` parts: one for `each` rank, or whatever else that names. */
export function checkParts(call: string, parts: unknown, count: number, each = "rank"): unknown[] {
  if (!Array.isArray(parts)) {
    throw new TypeError(`${call} needs an array with a part for each ${each}, not ${show(parts)}`);
  }
  if (parts.length === count) return parts;
  throw new RangeError(`${call} needs ${count} parts, one for each ${each}, not ${parts.length}`);
}

/** Checks the options of a collective that has no root, and returns their `into` unchecked. */
export function intoOf(call: string, options: { into?: unknown } | undefined): unknown {
  if (options !== undefined) checkKeys(call, options, INTO_KEYS);
  return options?.into;
}

/** Whether `intoOf` would accept these options. */
export function hasOnlyInto(options: unknown): boolean {
  if (typeof options !== "object" || options === null) return options === undefined;
  for (const key in options) if (key !== "into") return false;
  return true;
}

/** Returns the `into` option of a collective that gives a list of `count` parts. */
export function checkPartBuffers(into: unknown, count: number): PartBuffers | undefined {
  if (into === undefined || isTypedArray(into)) return into;
  if (!Array.isArray(into)) {
    throw new TypeError(
      `Cannot receive into ${show(into)}: "into" must be a typed array or a list of them`,
    );
  }
  if (into.length === count) return into.map(checkBuffer);
  throw new RangeError(`"into" needs ${count} arrays, one for each part, not ${into.length}`);
}

/** Checks the `into` option of a reduction, and returns the part of it that the result will fill. */
export function checkResultBuffer(data: unknown, into: unknown): TypedArray | undefined {
  if (into === undefined) return undefined;
  if (!isTypedArray(into) || !isTypedArray(data) || arrayTypeOf(into) !== arrayTypeOf(data)) {
    throw new TypeError(
      `Cannot reduce ${show(data)} into ${show(into)}: both must be typed arrays of one type`,
    );
  }
  if (into.length < data.length) {
    const text = `The result has ${data.length} elements, but "into" has room for ${into.length}`;
    throw new TruncatedError(text, undefined);
  }
  return into.length === data.length ? into : into.subarray(0, data.length);
}
