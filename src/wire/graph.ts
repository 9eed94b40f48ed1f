/**
 * Flattens any structured-cloneable value into a table that MessagePack carries without loss.
 * Row 0 is the value. A row is a simple value, or a type followed by contents and row numbers.
 * Views that share a buffer come back sharing one, which holds only the bytes that they cover.
 */
import { ARRAY_TYPES, arrayTypeOf } from "./arrays.ts";
import { bytesOf, fillWith, lengthOf } from "./bytes.ts";
import { show } from "./errors.ts";
import { restoreRng, RNG_STATE } from "./rng_state.ts";

type Row = unknown;
type Refer = (value: unknown, key?: string) => number;

const MAX_ALIGNMENT = 8;

export const ERRORS = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
];

/** UTF-8 has no lone surrogates, and decoders drop a leading byte-order mark. */
export function survivesUtf8(text: string): boolean {
  return text.isWellFormed() && text.charCodeAt(0) !== 0xfeff;
}

export function flatten(root: unknown): Row[] {
  const values = [root];
  const origins: [parent: number, key: string | undefined][] = [[-1, undefined]];
  const rowOf = new Map<unknown, number>([[root, 0]]);
  const rows: Row[] = [];
  const refer: Refer = (value, key) => {
    if (typeof value === "string" || typeof value === "object") {
      const known = rowOf.get(value);
      if (known !== undefined) return known;
      rowOf.set(value, values.length);
    }
    origins.push([rows.length, key]);
    return values.push(value) - 1;
  };
  while (rows.length < values.length) {
    const value = values[rows.length];
    const row = toRow(value, refer);
    if (row === UNSENDABLE) {
      let path = "";
      for (let at = rows.length; at > 0; at = origins[at][0]) {
        path = pathStep(origins[at][1]) + path;
      }
      throw new TypeError(
        `Cannot send ${typeof value === "symbol" ? "a symbol" : show(value)}` +
          `${path ? ` (at data${path.slice(0, 200)})` : ""}: only plain data can be sent`,
      );
    }
    rows.push(row);
  }
  shareBuffers(values, rows, rowOf);
  return rows;
}

/**
 * Rewrites the rows of views that share a buffer, with each other or with an `ArrayBuffer` in the
 * value, so that they point into one row of bytes. A lone view keeps its bytes in its own row.
 */
function shareBuffers(values: unknown[], rows: Row[], rowOf: Map<unknown, number>): void {
  const views = values.filter((value) => ArrayBuffer.isView(value));
  for (const [buffer, group] of Map.groupBy(views, (view) => view.buffer)) {
    const wholeRow = rowOf.get(buffer);
    if (wholeRow === undefined && group.length === 1) continue;
    const { pieces, offsetOf } = wholeRow === undefined ? coveredBytes(group) : {};
    const bufferRow = wholeRow ?? rows.push(["pieces", ...pieces!]) - 1;
    for (const view of group) {
      const offset = offsetOf?.get(view) ?? view.byteOffset;
      rows[rowOf.get(view)!] = ["part", bufferRow, arrayTypeOf(view), offset, view.byteLength];
    }
  }
}

/**
 * The bytes that views of one buffer cover, and each view's offset once the gaps are closed. Of a
 * gap, fewer than `MAX_ALIGNMENT` zeros remain, which keep the views after it aligned.
 */
function coveredBytes(
  views: ArrayBufferView[],
): { pieces: Uint8Array[]; offsetOf: Map<ArrayBufferView, number> } {
  const ranges: { start: number; end: number }[] = [];
  const offsetOf = new Map<ArrayBufferView, number>();
  let skipped = 0;
  for (const view of views.toSorted((a, b) => a.byteOffset - b.byteOffset)) {
    const gap = view.byteOffset - (ranges.at(-1)?.end ?? 0);
    if (gap > 0 || ranges.length === 0) {
      skipped += gap - gap % MAX_ALIGNMENT;
      ranges.push({ start: view.byteOffset, end: 0 });
    }
    const range = ranges.at(-1)!;
    range.end = Math.max(range.end, view.byteOffset + view.byteLength);
    offsetOf.set(view, view.byteOffset - skipped);
  }
  const pieces = ranges.flatMap(({ start, end }, at) => {
    const zeros = (start - (ranges[at - 1]?.end ?? 0)) % MAX_ALIGNMENT;
    const bytes = new Uint8Array(views[0].buffer, start, end - start);
    return zeros > 0 ? [new Uint8Array(zeros), bytes] : [bytes];
  });
  return { pieces, offsetOf };
}

/** One step of a path into a value, as it would be written in code. */
export function pathStep(key: string | undefined): string {
  if (key === undefined) return "[…]";
  if (/^\d+$/.test(key)) return `[${key}]`;
  return /^[\w$]+$/.test(key) ? `.${key}` : `[${show(key)}]`;
}

const UNSENDABLE = Symbol();

function toRow(value: unknown, refer: Refer): Row {
  switch (typeof value) {
    case "number":
      return Object.is(value, -0) ? ["-0"] : value;
    case "string":
      return survivesUtf8(value) ? value : ["json", JSON.stringify(value)];
    case "bigint":
      return ["bigint", value.toString()];
    case "function":
    case "symbol":
      return UNSENDABLE;
    case "object":
      return value === null ? null : objectRow(value, refer);
    default:
      return value;
  }
}

function objectRow(value: object, refer: Refer): Row {
  const fields = (): number[] =>
    Object.entries(value).flatMap(([key, field]) => [refer(key), refer(field, key)]);
  if (Array.isArray(value)) {
    const dense = Object.values(value).length === value.length &&
      value.findIndex((_, index) => !(index in value)) < 0;
    return dense
      ? ["array", value.map((item, index) => refer(item, String(index)))]
      : ["sparse", fields(), value.length];
  }
  if (ArrayBuffer.isView(value)) return ["view", bytesOf(value), arrayTypeOf(value)];
  if (value instanceof ArrayBuffer) return ["buffer", new Uint8Array(value)];
  if (value instanceof Map) return ["map", [...value].flat().map((item) => refer(item))];
  if (value instanceof Set) return ["set", [...value].map((item) => refer(item))];
  if (value instanceof Date) return ["date", value.getTime()];
  if (value instanceof RegExp) return ["regexp", JSON.stringify(value.source), value.flags];
  if (value instanceof Error) {
    const kept = ["message", "stack", "cause"].filter((key) => Object.hasOwn(value, key));
    const pairs = kept.flatMap((key) => [refer(key), refer(Reflect.get(value, key), key)]);
    return ["error", pairs, ERRORS.findIndex((type) => type.name === value.name)];
  }
  if ([Number, String, Boolean, BigInt].some((type) => value instanceof type)) {
    return ["boxed", toRow(value.valueOf(), refer)];
  }
  // The state is stored as text, because a list in this position would be read as row numbers.
  if (RNG_STATE in value) return ["rng", JSON.stringify(value[RNG_STATE])];
  const ordinary = Object.prototype.toString.call(value) === "[object Object]";
  return ordinary ? ["object", fields()] : UNSENDABLE;
}

export function unflatten(rows: Row[]): unknown {
  const values = rows.map(emptyValueOf);
  rows.forEach((row, index) => {
    if (Array.isArray(row) && row[0] === "part") values[index] = viewInto(values[row[1]], row);
  });
  rows.forEach((row, index) => {
    if (!Array.isArray(row) || !Array.isArray(row[1]) || row[0] === "boxed") return;
    const target = values[index];
    const items: unknown[] = row[1].map((at: number) => values[at]);
    if (row[0] === "array") { for (const item of items) (target as unknown[]).push(item); }
    else if (target instanceof Set) { for (const item of items) target.add(item); }
    else {
      for (let at = 0; at < items.length; at += 2) {
        if (target instanceof Map) target.set(items[at], items[at + 1]);
        else define(target as object, items[at] as string, items[at + 1], row[0] !== "error");
      }
    }
  });
  return values[0];
}

/** Defines a property. Assignment would run the setter of a key such as `__proto__`. */
function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}

/** Makes an empty array of this length. `new Array(length)` would take memory for all the holes. */
function sparse(length: number): unknown[] {
  const array: unknown[] = [];
  array[2 ** 32 - 2] = undefined;
  array.length = length;
  delete array[2 ** 32 - 2];
  return array;
}

function copyOf(pieces: unknown[]): ArrayBuffer {
  if (!pieces.every((piece) => piece instanceof Uint8Array)) throw new TypeError("not bytes");
  const whole = new Uint8Array(lengthOf(pieces));
  return fillWith(whole, pieces).buffer as ArrayBuffer;
}

/** The view that a "part" row describes. */
function viewInto(buffer: unknown, [, , type, offset, byteLength]: number[]): ArrayBufferView {
  if (!(buffer instanceof ArrayBuffer)) throw new TypeError("not a buffer");
  const Type = ARRAY_TYPES[type];
  return Type === undefined
    ? new DataView(buffer, offset, byteLength)
    : new Type(buffer, offset, byteLength / Type.BYTES_PER_ELEMENT);
}

/** The value of a row, with containers still empty so that cycles can point at them. */
function emptyValueOf(row: Row): unknown {
  if (!Array.isArray(row)) return row;
  const [type, content, extra] = row;
  switch (type) {
    case "-0":
      return -0;
    case "json":
      return JSON.parse(content);
    case "bigint":
      return BigInt(content);
    case "array":
      return [];
    case "sparse":
      return sparse(extra);
    case "view":
      return new (ARRAY_TYPES[extra] ?? DataView)(copyOf([content]));
    case "buffer":
      return copyOf([content]);
    case "pieces":
      return copyOf(row.slice(1));
    case "map":
      return new Map();
    case "set":
      return new Set();
    case "date":
      return new Date(content);
    case "regexp":
      return new RegExp(JSON.parse(content), extra);
    case "error":
      return new (ERRORS[extra] ?? Error)();
    case "rng":
      return restoreRng(JSON.parse(content));
    case "boxed":
      return Object(emptyValueOf(content));
    default:
      return {};
  }
}
