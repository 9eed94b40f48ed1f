/** A task's input as JSON, with NaN, the infinities and large integers as Python writes them. Pure. */
import { show } from "../../wire/errors.ts";

const MAX_DEPTH = 200;

/** Gives the text for an object that JSON lacks, or undefined to leave it to `jsonText`. */
export type Speller = (value: object, textOf: (item: unknown) => string) => string | undefined;

/** Throws a `TypeError` that names the place of a part which cannot be written. */
export function jsonText(value: unknown, spell?: Speller, place = "input", depth = 0): string {
  if (typeof value === "number") return numberText(value);
  if (typeof value === "bigint") return String(value);
  if (value === undefined || value === null) return "null";
  if (typeof value !== "object") return JSON.stringify(value);
  if (depth > MAX_DEPTH) throw new TypeError("Cannot send the input: it contains itself");
  const textOf = (item: unknown, key?: string | number): string =>
    jsonText(
      item,
      spell,
      typeof item === "object" && key !== undefined ? `${place}[${JSON.stringify(key)}]` : place,
      depth + 1,
    );
  const spelled = spell?.(value, textOf);
  if (spelled !== undefined) return spelled;
  if (Array.isArray(value)) return `[${Array.from(value, textOf).join()}]`;
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    throw new TypeError(`Cannot send ${place}: it is ${show(value)}`);
  }
  const fields = Object.entries(value);
  return `{${fields.map(([key, item]) => `${JSON.stringify(key)}:${textOf(item, key)}`).join()}}`;
}

/** A number is written as an integer only if it is exactly one. */
export function numberText(value: number, isFloat = false): string {
  if (Object.is(value, -0)) return "-0.0";
  if (!Number.isInteger(value)) return String(value);
  if (!Number.isSafeInteger(value)) return value.toExponential();
  return isFloat ? `${value}.0` : String(value);
}
