export type TypedArray =
  | Uint8Array
  | Int8Array
  | Uint8ClampedArray
  | Uint16Array
  | Int16Array
  | Uint32Array
  | Int32Array
  | BigUint64Array
  | BigInt64Array
  | Float16Array
  | Float32Array
  | Float64Array;

export interface ArrayType {
  new (length: number): TypedArray;
  new (buffer: ArrayBufferLike, byteOffset?: number, length?: number): TypedArray;
  readonly name: string;
  readonly BYTES_PER_ELEMENT: number;
}

/** The position of a type in this list is part of the wire format. */
export const ARRAY_TYPES: readonly ArrayType[] = [
  Uint8Array,
  Int8Array,
  Uint8ClampedArray,
  Uint16Array,
  Int16Array,
  Uint32Array,
  Int32Array,
  BigUint64Array,
  BigInt64Array,
  globalThis.Float16Array,
  Float32Array,
  Float64Array,
];

const POSITIONS = new Map(ARRAY_TYPES.map((type, position) => [type?.name, position]));

/** The two commonest types are recognised without a lookup. */
const FLOAT64 = ARRAY_TYPES.indexOf(Float64Array);

/** The position of the value's type in `ARRAY_TYPES`, or -1 if it is not a typed array. */
export function arrayTypeOf(value: unknown): number {
  if (!ArrayBuffer.isView(value)) return -1;
  if (value instanceof Float64Array) return FLOAT64;
  if (value instanceof Uint8Array) return 0;
  return POSITIONS.get((value as TypedArray)[Symbol.toStringTag]) ?? -1;
}

export function isTypedArray(value: unknown): value is TypedArray {
  return arrayTypeOf(value) >= 0;
}

/** A zeroed array of the same type. */
export function arrayLike(model: TypedArray, length = model.length): TypedArray {
  return new ARRAY_TYPES[arrayTypeOf(model)](length);
}

/** `target.set(source, offset)` for two arrays of one type. */
export function copyInto(target: TypedArray, source: TypedArray, offset = 0): void {
  (target as Uint8Array).set(source as Uint8Array, offset);
}
