/** A collective's result as the log keeps it. Numbers and typed arrays are copied, not encoded. */
import { isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";

export type StoredResult =
  & { cost: number }
  & (
    | { form: "raised" }
    | { form: "number"; value: number }
    | { form: "arrays"; value: TypedArray[] }
    | { form: "encoded"; value: Uint8Array }
  );

const OVERHEAD_BYTES = 128;
export const RAISED: StoredResult = { form: "raised", cost: OVERHEAD_BYTES };

const copies = (arrays: TypedArray[]): TypedArray[] => arrays.map((array) => array.slice());

export function storeResult(value: unknown): StoredResult {
  if (typeof value === "number") return { form: "number", value, cost: OVERHEAD_BYTES };
  if (Array.isArray(value) && value.every(isTypedArray)) {
    const bytes = value.reduce((sum, array) => sum + array.byteLength, 0);
    const cost = bytes + OVERHEAD_BYTES * (value.length + 1);
    return { form: "arrays", value: copies(value), cost };
  }
  const bytes = toBytes(value);
  return { form: "encoded", value: bytes, cost: OVERHEAD_BYTES + bytes.length };
}

export function valueOf(result: Exclude<StoredResult, { form: "raised" }>): unknown {
  if (result.form === "number") return result.value;
  return result.form === "arrays" ? copies(result.value) : fromBytes(result.value);
}
