/** A collective's result as the log keeps it. Numbers and typed arrays are copied, not encoded. */
import { isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";

export type Result =
  & { cost: number }
  & (
    | { form: "raised" }
    | { form: "number"; value: number }
    | { form: "arrays"; value: TypedArray[] }
    | { form: "encoded"; value: Uint8Array }
  );

const OVERHEAD_BYTES = 128;
export const RAISED: Result = { form: "raised", cost: OVERHEAD_BYTES };

const copies = (arrays: TypedArray[]): TypedArray[] => arrays.map((array) => array.slice());

export function keep(value: unknown): Result {
  if (typeof value === "number") return { form: "number", value, cost: OVERHEAD_BYTES };
  if (Array.isArray(value) && value.every(isTypedArray)) {
    const cost = value.reduce(
      (sum, { byteLength }) => sum + byteLength + OVERHEAD_BYTES,
      OVERHEAD_BYTES,
    );
    return { form: "arrays", value: copies(value), cost };
  }
  const bytes = toBytes(value);
  return { form: "encoded", value: bytes, cost: OVERHEAD_BYTES + bytes.length };
}

export function valueOf(result: Exclude<Result, { form: "raised" }>): unknown {
  if (result.form === "number") return result.value;
  return result.form === "arrays" ? copies(result.value) : fromBytes(result.value);
}
