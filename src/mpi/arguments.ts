/** The argument checks that the plain and the logged communicator share. Each throws at once. */
import { arrayTypeOf, isTypedArray, type TypedArray } from "../wire/arrays.ts";
import { checkInteger, show, TruncatedError } from "../wire/errors.ts";
import { MAX_TAG } from "../wire/limits.ts";
import { checkKeys } from "./options.ts";

export const SEND_KEYS = ["dest", "tag"];
export const PROBE_KEYS = ["source", "tag", "signal"];
export const RECV_KEYS = [...PROBE_KEYS, "into"];
export const SENDRECV_KEYS = [...RECV_KEYS, "dest", "recvTag"];
const ROOT_KEYS = ["root"];
const INTO_KEYS = ["into"];

/** Returns `rank` if a communicator of `size` ranks has it. `action` is such as "send to". */
export function checkRank(action: string, rank: unknown, size: number): number {
  if (typeof rank === "number" && Number.isInteger(rank) && rank >= 0 && rank < size) return rank;
  const Kind = typeof rank === "number" ? RangeError : TypeError;
  const range = size === 1 ? "only rank 0" : `ranks 0 to ${size - 1}`;
  throw new Kind(`Cannot ${action} rank ${show(rank)}: the communicator has ${range}`);
}

export function checkTag(tag: unknown = 0): number {
  return checkInteger("A tag", tag, 0, MAX_TAG);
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

/** Checks the source, the tag and the buffer of a receive or a probe. Each may be left out. */
export function checkReceive(
  options: { source?: unknown; tag?: unknown; into?: unknown },
  size: number,
): void {
  const { source, tag, into } = options;
  if (source !== undefined) checkRank("receive from", source, size);
  checkTag(tag);
  if (into === undefined || isTypedArray(into)) return;
  throw new TypeError(`Cannot receive into ${show(into)}: "into" must be a typed array`);
}

/** Checks the list that is given to `waitAny` or `waitAll`, and returns a copy of it. */
export function checkRequests<R>(
  call: string,
  list: unknown,
  isOurs: (item: unknown) => item is R,
): R[] {
  if (!Array.isArray(list) || !list.every(isOurs)) {
    throw new TypeError(`${call} takes an array of what irecv returns, not ${show(list)}`);
  }
  if (list.length > 0 || call === "waitAll") return [...list];
  throw new RangeError("waitAny needs at least one request");
}

/** Returns `parts` if it has one part for each of `size` ranks. */
export function checkParts(call: string, parts: unknown, size: number): unknown[] {
  if (!Array.isArray(parts)) {
    throw new TypeError(`${call} needs an array with a part for each rank, not ${show(parts)}`);
  }
  if (parts.length === size) return parts;
  throw new RangeError(`${call} needs ${size} parts, one for each rank, not ${parts.length}`);
}

/** Checks the options of `allreduce`, and returns the part of `into` that the result will fill. */
export function checkResultBuffer(
  data: unknown,
  options?: { into?: unknown },
): TypedArray | undefined {
  if (options !== undefined) checkKeys("allreduce", options, INTO_KEYS);
  const into = options?.into;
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
