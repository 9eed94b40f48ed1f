/**
 * Turns a value into bytes and back. Every transport uses this codec, so a value arrives the same
 * whether it goes to another thread or to another host.
 */
import { Packr } from "msgpackr/pack";
import { ARRAY_TYPES, type ArrayType, arrayTypeOf, copyInto, type TypedArray } from "./arrays.ts";
import { allocate, bytesOf, concat, copyBytes, lengthOf, NO_BYTES } from "./bytes.ts";
import { malformed, messageOf } from "./errors.ts";
import { flatten, survivesUtf8, unflatten } from "./graph.ts";
import { MAX_MESSAGE_BYTES } from "./limits.ts";

export interface Payload {
  format: number;
  /** For a typed array, this may be a view of the array itself. */
  bytes: Uint8Array;
}

export const UNDEFINED = 0;
export const NUMBER = 1;
const PLAIN = 2;
const GRAPH = 3;
const FIRST_ARRAY = 4;
export const FLOAT64_ARRAY = FIRST_ARRAY + ARRAY_TYPES.indexOf(Float64Array);

/** `toPieces` copies smaller arrays than this, since each piece has a cost too. */
const MIN_UNCOPIED_BYTES = 1024;
const BULK_BYTES = 2 ** 20;

const packr = new Packr({ useRecords: false, variableMapSize: true });
const number = new Float64Array(1);
const numberBytes = bytesOf(number);
/**
 * V8 keeps a typed array of up to this size inside its heap, and moves it out, at a high cost, when
 * its `buffer` is read. Such arrays are therefore copied through the views below instead.
 */
const TINY_BYTES = 64;
const tiny = new Uint8Array(new ArrayBuffer(TINY_BYTES));
const tinyViews = ARRAY_TYPES.map((Type) => Type && new Type(tiny.buffer));
const tinyPrefixes = Array.from(
  { length: TINY_BYTES + 1 },
  (_, length) => tiny.subarray(0, length),
);
/**
 * msgpackr creates a view for each new input array, so small inputs are copied to this one array.
 */
const scratch = new Uint8Array(4096);

export function encode(value: unknown): Payload {
  if (value === undefined) return { format: UNDEFINED, bytes: NO_BYTES };
  if (typeof value === "number") {
    number[0] = value;
    const bytes = allocate(8);
    bytes.set(numberBytes);
    return { format: NUMBER, bytes };
  }
  const type = arrayTypeOf(value);
  const payload = type >= 0
    ? {
      format: FIRST_ARRAY + type,
      bytes: arrayBytes(value as TypedArray, type),
    }
    : isPlain(value)
    ? { format: PLAIN, bytes: packr.pack(value) }
    : { format: GRAPH, bytes: packRows(flatten(value)) };
  checkSize(payload.bytes.length);
  return payload;
}

/** msgpackr copies its buffer each time that this grows, and keeps it. So bulk goes round it. */
function packRows(rows: unknown[]): Uint8Array {
  const isBulk = (item: unknown): boolean =>
    item instanceof Uint8Array && item.length >= BULK_BYTES;
  const hasBulk = rows.some((row) => Array.isArray(row) && row.some(isBulk));
  return hasBulk ? concat([...listPieces(rows)]) : packr.pack(rows);
}

/**
 * Like `encode`, for a number or a typed array, with nothing allocated for a tiny one. The body is
 * valid only until the next call in this file. Returns false for any other value.
 */
export function encodeBriefly(value: unknown, into: { format: number; body: Uint8Array }): boolean {
  if (typeof value === "number") {
    number[0] = value;
    into.format = NUMBER;
    into.body = numberBytes;
    return true;
  }
  const type = arrayTypeOf(value);
  if (type < 0) return false;
  const array = value as TypedArray;
  const isTiny = type > 0 && array.byteLength <= TINY_BYTES;
  if (isTiny) copyInto(tinyViews[type], array);
  into.format = FIRST_ARRAY + type;
  into.body = isTiny ? tinyPrefixes[array.byteLength] : arrayBytes(array, type);
  return true;
}

/** Copies an encoded array to `into`, and returns the part that it fills, unless it does not suit. */
export function decodeInto(
  format: number,
  bytes: Uint8Array,
  into: TypedArray,
): TypedArray | undefined {
  const type = arrayTypeOf(into);
  const { length } = bytes;
  if (format !== FIRST_ARRAY + type || length > into.byteLength) return undefined;
  copyBytes(type === 0 ? into as Uint8Array : bytesOf(into), 0, bytes);
  return length === into.byteLength ? into : into.subarray(0, length / into.BYTES_PER_ELEMENT);
}

function checkSize(bytes: number): void {
  if (bytes <= MAX_MESSAGE_BYTES) return;
  throw new RangeError(`Cannot send ${bytes} bytes: a message holds at most ${MAX_MESSAGE_BYTES}`);
}

function arrayBytes(array: TypedArray, type: number): Uint8Array {
  if (type === 0) return array as Uint8Array;
  if (array.byteLength > TINY_BYTES) return bytesOf(array);
  copyInto(tinyViews[type], array);
  return new Uint8Array(tinyPrefixes[array.byteLength]);
}

/** The typed array that a format stands for, if any. */
export function arrayTypeFor(format: number): ArrayType | undefined {
  return format >= FIRST_ARRAY ? ARRAY_TYPES[format - FIRST_ARRAY] : undefined;
}

/**
 * Decodes `bytes`, or throws `MALFORMED`. Set `owned` if `bytes` spans a whole buffer that the
 * caller no longer needs: a typed array then uses that buffer without a copy.
 */
export function decode(format: number, bytes: Uint8Array, owned = false): unknown {
  if (format === UNDEFINED) return undefined;
  if (format === NUMBER && bytes.length === 8) {
    copyBytes(numberBytes, 0, bytes);
    return number[0];
  }
  const Type = arrayTypeFor(format);
  if (Type !== undefined && bytes.length % Type.BYTES_PER_ELEMENT === 0) {
    if (bytes.length <= TINY_BYTES) {
      tiny.set(bytes);
      return tinyViews[format - FIRST_ARRAY].slice(0, bytes.length / Type.BYTES_PER_ELEMENT);
    }
    if (owned) return new Type(bytes.buffer);
    const copy = new Uint8Array(bytes);
    return format === FIRST_ARRAY ? copy : new Type(copy.buffer);
  }
  if (format !== PLAIN && format !== GRAPH) {
    throw malformed(`${bytes.length} bytes of format ${format}`);
  }
  try {
    let value: unknown;
    if (bytes.length <= scratch.length) {
      scratch.set(bytes);
      value = packr.unpack(scratch, bytes.length);
    } else {
      // `unflatten` copies whatever it keeps of the input, so a graph needs no copy beforehand.
      const isReadInPlace = owned || (format === GRAPH && bytes.buffer instanceof ArrayBuffer);
      value = packr.unpack(isReadInPlace ? bytes.subarray() : new Uint8Array(bytes));
    }
    return format === GRAPH ? unflatten(value as unknown[]) : value;
  } catch (error) {
    throw malformed(`a value cannot be read (${messageOf(error).slice(0, 100)})`);
  }
}

/** The value as another rank would receive it. */
export function clone<T>(value: T): T {
  if (typeof value === "number") return value;
  const { format, bytes } = encode(value);
  return decode(format, bytes) as T;
}

/** Encodes a value into a new buffer, with its format in the first byte. `fromBytes` reads it. */
export function toBytes(value: unknown): Uint8Array {
  const { format, bytes } = encode(value);
  const whole = new Uint8Array(bytes.length + 1);
  whole[0] = format;
  whole.set(bytes, 1);
  return whole;
}

/**
 * The bytes of `toBytes`, in pieces. The large arrays in the value are not copied: those pieces are
 * views of them, so use the pieces before the value changes.
 */
export function toPieces(value: unknown): Uint8Array[] {
  const isGraph = typeof value === "object" && arrayTypeOf(value) < 0 && !isPlain(value);
  if (!isGraph) return [toBytes(value)];
  const pieces = [Uint8Array.of(GRAPH), ...listPieces(flatten(value))];
  checkSize(lengthOf(pieces) - 1);
  return pieces;
}

const isLargeBytes = (item: unknown): item is Uint8Array =>
  item instanceof Uint8Array && item.length >= MIN_UNCOPIED_BYTES;

/** A list in MessagePack, with the large bytes in it and in its own lists as pieces of their own. */
function* listPieces(list: unknown[]): Generator<Uint8Array> {
  const { length } = list;
  yield length < 16 ? Uint8Array.of(0x90 | length) : sizeHeader(0xdc, length);
  for (let start = 0, at = 0; at <= length; at++) {
    const item = list[at];
    const isLarge = isLargeBytes(item) || (Array.isArray(item) && item.some(isLargeBytes));
    if (!isLarge && at < length) continue;
    const small = list.slice(start, at);
    const headerBytes = small.length < 16 ? 1 : sizeHeader(0, small.length).length;
    if (small.length > 0) yield packr.pack(small).subarray(headerBytes);
    if (isLargeBytes(item)) yield* [sizeHeader(0xc5, item.length), item];
    else if (isLarge) yield* listPieces(item as unknown[]);
    start = at + 1;
  }
}

/** In MessagePack, `code` goes before a size of 16 bits, and the next code before one of 32. */
function sizeHeader(code: number, size: number): Uint8Array {
  return size < 2 ** 16
    ? Uint8Array.of(code, size >> 8, size)
    : Uint8Array.of(code + 1, size >> 24, size >> 16, size >> 8, size);
}

export function fromBytes(bytes: Uint8Array): unknown {
  return decode(bytes[0], bytes.subarray(1));
}

/** Whether MessagePack carries the value as it is: a tree of records, lists and simple values. */
function isPlain(value: unknown, depth = 0, seen?: Set<unknown>): boolean {
  if (typeof value !== "object") {
    if (typeof value === "number") return !Object.is(value, -0);
    if (typeof value === "string") return survivesUtf8(value);
    return typeof value === "boolean" || value === undefined;
  }
  if (value === null) return true;
  if (depth > 64 || seen?.has(value)) return false;
  seen?.add(value);
  const prototype = Object.getPrototypeOf(value);
  const items = prototype === Array.prototype || prototype === Object.prototype
    ? Object.values(value)
    : undefined;
  if (items === undefined) return false;
  if (Array.isArray(value)) {
    if (items.length !== value.length) return false;
    for (let at = 0; at < items.length; at++) if (!(at in value)) return false;
  } else {
    for (const key in value) {
      if (key === "__proto__" || key === "constructor" || !survivesUtf8(key)) return false;
    }
  }
  for (const item of items) {
    if (typeof item === "object") seen ??= new Set([value]);
    if (!isPlain(item, depth + 1, seen)) return false;
  }
  return true;
}
