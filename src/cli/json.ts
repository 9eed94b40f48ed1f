import { ARRAY_TYPES, arrayTypeOf, type TypedArray } from "../wire/arrays.ts";
import { bytesOf } from "../wire/bytes.ts";

/**
 * One line of JSON that loses nothing. A value that JSON lacks becomes an object with one key that
 * starts with `$`, and the user's own keys that start with `$` get a second. See docs/command.md.
 */
export function toJson(value: unknown): string {
  return JSON.stringify(spell(value, []));
}

function spell(value: unknown, ancestors: unknown[]): unknown {
  if (value === undefined) return { $undefined: true };
  if (typeof value === "bigint") return { $bigint: String(value) };
  if (typeof value === "number") {
    if (Object.is(value, -0)) return { $number: "-0" };
    return Number.isFinite(value) ? value : { $number: String(value) };
  }
  if (typeof value !== "object" || value === null) return value;
  if (ancestors.includes(value)) return { $cycle: ancestors.length - ancestors.indexOf(value) };
  const path = [...ancestors, value];
  const inner = (item: unknown): unknown => spell(item, path);
  if (Array.isArray(value)) return Array.from(value, inner);
  const type = ARRAY_TYPES[arrayTypeOf(value)];
  if (type) return { [`$${type.name}`]: Array.from(value as TypedArray as Uint8Array, inner) };
  if (value instanceof DataView) return { $DataView: [...bytesOf(value)] };
  if (value instanceof ArrayBuffer) return { $ArrayBuffer: [...new Uint8Array(value)] };
  if (value instanceof Map) return { $Map: [...value].map((entry) => entry.map(inner)) };
  if (value instanceof Set) return { $Set: [...value].map(inner) };
  if (value instanceof Date) return { $Date: value.toJSON() };
  if (value instanceof RegExp) return { $RegExp: [value.source, value.flags] };
  if (value instanceof Error) return { $Error: { name: value.name, message: value.message } };
  if ([Number, String, Boolean, BigInt].some((box) => value instanceof box)) {
    return { $boxed: inner(value.valueOf()) };
  }
  return Object.fromEntries(
    Object.entries(value).map((
      [key, item],
    ) => [key.startsWith("$") ? `$${key}` : key, inner(item)]),
  );
}
