import { printable } from "../process/stdio.ts";
import { ARRAY_TYPES, arrayTypeOf, type TypedArray } from "../../wire/arrays.ts";
import { bytesOf } from "../../wire/bytes.ts";

/** The text that opens a value, its items each with the text before it, and the text that closes it. */
type Parts = [open: string, items: Iterator<[string, unknown]>, close: string];

/**
 * One line of JSON that loses nothing. A value that JSON lacks becomes an object with one key that
 * starts with `$`, and the user's own keys that start with `$` get a second. See docs/command.md.
 * It does not recurse, since a value may be nested to any depth.
 */
export function toJson(root: unknown): string {
  let json = "";
  const open: [object, Parts][] = [];
  const depths = new Map<unknown, number>();
  const write = (value: unknown): void => {
    const depth = depths.get(value);
    const parts = depth === undefined ? spell(value) : `{"$cycle":${open.length - depth}}`;
    json += typeof parts === "string" ? parts : parts[0];
    if (typeof parts !== "string") depths.set(value, open.push([value as object, parts]) - 1);
  };
  for (write(root); open.length > 0;) {
    const [, items, close] = open.at(-1)![1];
    const next = items.next();
    json += next.done ? close : next.value[0];
    if (next.done) depths.delete(open.pop()![0]);
    else write(next.value[1]);
  }
  // JSON leaves some control characters as they are.
  return printable(json);
}

function* listed(items: Iterable<unknown>): Parts[1] {
  let before = "";
  for (const item of items) {
    yield [before, item];
    before = ",";
  }
}

function* paired(map: Map<unknown, unknown>): Parts[1] {
  let before = "[";
  for (const [key, item] of map) {
    yield [before, key];
    yield [",", item];
    before = "],[";
  }
}

function spell(value: unknown): string | Parts {
  const tagged = (tag: string, content: unknown): string =>
    JSON.stringify({ [`$${tag}`]: content });
  if (value === undefined) return tagged("undefined", true);
  if (typeof value === "bigint") return tagged("bigint", String(value));
  if (Object.is(value, -0)) return tagged("number", "-0");
  if (typeof value === "number" && !Number.isFinite(value)) return tagged("number", String(value));
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  if (Array.isArray(value)) return ["[", listed(value), "]"];
  const type = ARRAY_TYPES[arrayTypeOf(value)];
  if (type) return [`{"$${type.name}":[`, listed(value as TypedArray), "]}"];
  if (value instanceof DataView) return tagged("DataView", [...bytesOf(value)]);
  if (value instanceof ArrayBuffer) return tagged("ArrayBuffer", [...new Uint8Array(value)]);
  if (value instanceof Map) return ['{"$Map":[', paired(value), value.size > 0 ? "]]}" : "]}"];
  if (value instanceof Set) return ['{"$Set":[', listed(value), "]}"];
  if (value instanceof Date) return tagged("Date", value.toJSON());
  if (value instanceof RegExp) return tagged("RegExp", [value.source, value.flags]);
  if (value instanceof Error) return tagged("Error", { name: value.name, message: value.message });
  if ([Number, String, Boolean, BigInt].some((box) => value instanceof box)) {
    return ['{"$boxed":', listed([value.valueOf()]), "}"];
  }
  const fields = Object.entries(value).map(([key, item], at): [string, unknown] => [
    `${at > 0 ? "," : ""}${JSON.stringify(key.startsWith("$") ? `$${key}` : key)}:`,
    item,
  ]);
  return ["{", fields.values(), "}"];
}
