/**
 * Values that JSON lacks, as they pass between Skein and Python: a line of JSON, and then raw bytes,
 * from the next multiple of 8 on. An object with one key that starts with `$` stands for such a value.
 * skein_values.py is the other side, and lists the keys. Pure.
 */
import { ARRAY_TYPES, type ArrayType, arrayTypeOf, type TypedArray } from "../../wire/arrays.ts";
import { bytesOf, concat } from "../../wire/bytes.ts";
import { parseExactJson } from "../files/numbers.ts";
import { jsonText, type Speller } from "../persistent/json_text.ts";

const ALIGNMENT = 8;
/** NumPy's name for each of `ARRAY_TYPES`. */
const DTYPES = "|u1 |i1 |u1 <u2 <i2 <u4 <i4 <u8 <i8 <f2 <f4 <f8".split(" ");
const BOOLEANS = "|b1";

const aligned = (length: number): number => Math.ceil(length / ALIGNMENT) * ALIGNMENT;

/** Plain JSON if that is enough, and otherwise packed bytes. */
export function pack(input: unknown): string | Uint8Array {
  const pieces: Uint8Array[] = [];
  let length = 0;
  let isPacked = false;
  const spell: Speller = (value, textOf) => {
    const dtype = DTYPES[arrayTypeOf(value)];
    const entries = value instanceof Map ? [...value] : dtype ? [] : taglikeEntries(value);
    if (entries === undefined) return undefined;
    isPacked = true;
    if (dtype === undefined) return `{"$dict":${textOf(entries)}}`;
    const bytes = bytesOf(value as TypedArray);
    const offset = length;
    pieces.push(bytes, new Uint8Array(aligned(bytes.length) - bytes.length));
    length += aligned(bytes.length);
    return `{"$array":["${dtype}",[${(value as TypedArray).length}],${offset}]}`;
  };
  const text = jsonText(input, spell);
  if (!isPacked) return text;
  const line = new TextEncoder().encode(`${text}\n`);
  return concat([line, new Uint8Array(aligned(line.length) - line.length), ...pieces]);
}

/** The one field of a user's object that would be taken for a tag. */
function taglikeEntries(value: object): [string, unknown][] | undefined {
  const entries = Array.isArray(value) ? [] : Object.entries(value);
  return entries.length === 1 && entries[0][0].startsWith("$") ? entries : undefined;
}

/** Arrays in the result are views of `bytes`, if that starts at a multiple of 8 in its buffer. */
export function unpack(given: Uint8Array): unknown {
  const bytes = given.byteOffset % ALIGNMENT === 0 ? given : new Uint8Array(given);
  const lineLength = bytes.indexOf(10) + 1;
  const raw = bytes.subarray(aligned(lineLength));
  const revive = (value: unknown): unknown => {
    if (typeof value !== "object" || value === null) return value;
    if (Array.isArray(value)) return value.map(revive);
    const [[tag, parts] = []] = taglikeEntries(value) ?? [];
    if (tag !== undefined) return untag(tag, parts as never[], raw, revive);
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, revive(item)]));
  };
  return revive(parseExactJson(new TextDecoder().decode(bytes.subarray(0, lineLength)), BigInt));
}

function untag(
  tag: string,
  parts: never[],
  raw: Uint8Array,
  revive: (value: unknown) => unknown,
): unknown {
  switch (tag) {
    case "$tuple":
      return revive(parts);
    case "$dict":
      return Object.fromEntries(revive(parts) as [PropertyKey, unknown][]);
    case "$bytes":
      return raw.subarray(parts[0], parts[0] + parts[1]);
    case "$scalar": {
      const [item] = arrayOf(parts[0], [1], raw.subarray(parts[1])) as unknown[];
      return typeof item === "bigint" && Number.isSafeInteger(Number(item)) ? Number(item) : item;
    }
    default:
      return arrayOf(parts[0], parts[1], raw.subarray(parts[2]));
  }
}

/** An array of several dimensions becomes lists of its rows. */
function arrayOf(dtype: string, shape: number[], raw: Uint8Array): unknown {
  const Type: ArrayType | undefined = ARRAY_TYPES[dtype === BOOLEANS ? 0 : DTYPES.indexOf(dtype)];
  if (Type === undefined) throw new TypeError(`It has an array of the type ${dtype}`);
  let offset = raw.byteOffset;
  const read = ([length, ...inner]: number[]): unknown => {
    if (inner.length > 0) return Array.from({ length }, () => read(inner));
    const row = new Type(raw.buffer, offset, length);
    offset += row.byteLength;
    return dtype === BOOLEANS ? Array.from(row as Uint8Array, Boolean) : row;
  };
  return shape.length > 0 ? read(shape) : (read([1]) as unknown[])[0];
}

/** For an output file: a value whose arrays are plain lists, with integers as numbers where they fit. */
export function withLists(value: unknown): unknown {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if (typeof value !== "object" || value === null) return value;
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, withLists);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, withLists(item)]));
}
