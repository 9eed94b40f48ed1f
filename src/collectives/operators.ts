import { arrayLike, arrayTypeOf, isTypedArray, type TypedArray } from "../wire/arrays.ts";
import { show } from "../wire/errors.ts";

/** The position of a name in this list is part of the wire format. */
export const OPERATOR_NAMES = [
  "sum",
  "prod",
  "min",
  "max",
  "and",
  "or",
  "xor",
  "minloc",
  "maxloc",
  "land",
  "lor",
  "lxor",
] as const;

/** A named reduction, or an associative function that is applied in rank order. */
export type Operator<T> = typeof OPERATOR_NAMES[number] | ((a: T, b: T) => T);

type Name = typeof OPERATOR_NAMES[number];
type Elementwise = Exclude<Name, "minloc" | "maxloc">;

/** What these operators do to booleans. On integers the first three work bit by bit. */
const ON_BOOLEANS: Partial<Record<Name, (a: boolean, b: boolean) => boolean>> = {
  and: (a, b) => a && b,
  or: (a, b) => a || b,
  xor: (a, b) => a !== b,
  land: (a, b) => a && b,
  lor: (a, b) => a || b,
  lxor: (a, b) => a !== b,
};

/** An operator, checked against this rank's data. */
export interface Reducer {
  /** Combines `a` and `b`. It may write the result over `reusable`, which is one of the two. */
  combine(a: unknown, b: unknown, reusable?: unknown): unknown;
  /** Whether neither order nor bracketing can change a bit of the result. */
  isExact: boolean;
  /** Whether the data is a typed array whose slices can be reduced one by one. */
  isSliceable: boolean;
  /** Whether the operator has a name, and is not the user's function. */
  isNamed: boolean;
}

export function reducerFor(op: unknown, data: unknown): Reducer {
  if (typeof op === "function") {
    return { combine: (a, b) => op(a, b), isExact: false, isSliceable: false, isNamed: false };
  }
  const name = op as Name;
  if (!OPERATOR_NAMES.includes(name)) {
    throw new TypeError(
      `Cannot reduce with ${show(op)}: give a function or one of ${OPERATOR_NAMES.join(", ")}`,
    );
  }
  check(name, data);
  const isSliceable = isTypedArray(data);
  const isExact = (name !== "sum" && name !== "prod") || (isSliceable && !isFloats(data));
  return {
    combine: (a, b, reusable) => combine(name, a, b, reusable),
    isExact,
    isSliceable,
    isNamed: true,
  };
}

function isFloats(array: TypedArray): boolean {
  return array[Symbol.toStringTag].startsWith("Float");
}

function check(name: Name, data: unknown): void {
  if (Array.isArray(data)) {
    for (const item of data) check(name, item);
    return;
  }
  const isNumeric = typeof data === "number" || typeof data === "bigint";
  let needs: string | undefined;
  if (name === "minloc" || name === "maxloc") {
    const { value, index } = Object(data);
    if (!["number", "bigint"].includes(typeof value) || typeof index !== "number") {
      needs = "{ value, index } with numbers in both";
    }
  } else if (name in ON_BOOLEANS) {
    const isWhole = typeof data === "boolean" || typeof data === "bigint" ||
      Number.isSafeInteger(data) || (isTypedArray(data) && !isFloats(data));
    if (!isWhole) needs = "integers or booleans";
  } else if (!isNumeric && !isTypedArray(data)) needs = "numbers, bigints or arrays of them";
  if (needs) throw new TypeError(`Cannot reduce ${show(data)} with "${name}": it needs ${needs}`);
}

function combine(name: Name, a: unknown, b: unknown, reusable?: unknown): unknown {
  const isSameKind = typeof a === typeof b && (typeof a !== "object" ||
    (arrayTypeOf(a) === arrayTypeOf(b) && Array.isArray(a) === Array.isArray(b)));
  if (!isSameKind) {
    throw new TypeError(
      `Cannot reduce with "${name}": one rank gave ${show(a)}, another ${show(b)}`,
    );
  }
  if (typeof a === "number") return ON_NUMBERS[name as Elementwise](a, b as number);
  if (typeof a === "bigint") return ON_BIGINTS[name as Elementwise](a, b as bigint);
  if (typeof a === "boolean") return ON_BOOLEANS[name]!(a, b as boolean);
  if (!Array.isArray(a) && !isTypedArray(a)) return locate(name, a as Located, b as Located);
  const { length } = b as unknown[];
  if (a.length !== length) {
    throw new RangeError(
      `Cannot reduce with "${name}": one rank gave ${a.length} elements, another ${length}`,
    );
  }
  if (Array.isArray(a)) return a.map((item, at) => combine(name, item, (b as unknown[])[at]));
  const out = reusable as TypedArray | undefined ?? arrayLike(a);
  combineArrays(name as Elementwise, a, b as TypedArray, out);
  return out;
}

/** JavaScript's own bitwise operators would cut a number to 32 signed bits. */
function bitwise(name: "and" | "or" | "xor"): (a: number, b: number) => number {
  return (a, b) => Number(ON_BIGINTS[name](BigInt(a), BigInt(b)));
}

const ON_BIGINTS: Record<Elementwise, (a: bigint, b: bigint) => bigint> = {
  sum: (a, b) => a + b,
  prod: (a, b) => a * b,
  min: (a, b) => a < b ? a : b,
  max: (a, b) => a > b ? a : b,
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  xor: (a, b) => a ^ b,
  land: (a, b) => BigInt(a !== 0n && b !== 0n),
  lor: (a, b) => BigInt(a !== 0n || b !== 0n),
  lxor: (a, b) => BigInt((a !== 0n) !== (b !== 0n)),
};

const ON_NUMBERS: Record<Elementwise, (a: number, b: number) => number> = {
  sum: (a, b) => a + b,
  prod: (a, b) => a * b,
  min: Math.min,
  max: Math.max,
  and: bitwise("and"),
  or: bitwise("or"),
  xor: bitwise("xor"),
  land: (a, b) => Number(a !== 0 && b !== 0),
  lor: (a, b) => Number(a !== 0 || b !== 0),
  lxor: (a, b) => Number((a !== 0) !== (b !== 0)),
};

const ON_INTEGERS: Record<Elementwise, (a: number, b: number) => number> = {
  ...ON_NUMBERS,
  prod: Math.imul,
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  xor: (a, b) => a ^ b,
};

function combineArrays(name: Elementwise, a: TypedArray, b: TypedArray, out: TypedArray): void {
  if (name === "sum" && out instanceof Float64Array) {
    return addDoubles(a as Float64Array, b as Float64Array, out);
  }
  const table = typeof a[0] === "bigint" ? ON_BIGINTS : isFloats(a) ? ON_NUMBERS : ON_INTEGERS;
  const apply = table[name] as (a: unknown, b: unknown) => number;
  for (let at = 0; at < out.length; at++) out[at] = apply(a[at], b[at]);
}

/** The commonest case has a loop of its own, which the engine compiles for one type. */
function addDoubles(a: Float64Array, b: Float64Array, out: Float64Array): void {
  for (let at = 0; at < out.length; at++) out[at] = a[at] + b[at];
}

interface Located {
  value: number | bigint;
  index: number;
}

/**
 * Combines for `minloc` and `maxloc`. As in `Math.min`, NaN wins; on a tie, the lower index wins.
 */
function locate(name: Name, a: Located, b: Located): Located {
  if (Number.isNaN(a.value) !== Number.isNaN(b.value)) return Number.isNaN(a.value) ? a : b;
  if (a.value < b.value) return name === "minloc" ? a : b;
  if (a.value > b.value) return name === "minloc" ? b : a;
  return a.index <= b.index ? a : b;
}
