/** Finds the parts of a value that would not come back from the codec as they went in. */
import { ARRAY_TYPES } from "./arrays.ts";
import { show } from "./errors.ts";
import { ERRORS, pathStep } from "./graph.ts";
import { RNG_STATE } from "./rng_state.ts";

/** A part of a value that the codec refuses, or gives back changed. */
export interface Loss {
  /** How to reach the part, such as `.particles[3].rng`. It is empty for the value itself. */
  path: string;
  /** The part and what becomes of it, such as "an instance of Rng, which loses its methods". */
  what: string;
}

/** The search looks at this many values in all, and at this many items of one container. */
const MAX_VALUES = 20_000;
const MAX_ITEMS = 1000;

/** The prototypes of the objects that the codec makes again. */
const KEPT = new Set<unknown>([
  null,
  ...[Object, Array, Map, Set, Date, RegExp, ArrayBuffer, DataView, ...ARRAY_TYPES, ...ERRORS]
    .map((type) => type?.prototype),
  ...[Number, String, Boolean, BigInt].map((type) => type.prototype),
]);

/**
 * The loss that is nearest to the root of `value`, if there is one. The search is bounded, so it
 * may miss a loss that stands only far inside a large container. It calls no getter.
 */
export function findLoss(value: unknown): Loss | undefined {
  const queue: [value: unknown, path: string][] = [[value, ""]];
  const seen = new Set<unknown>([value]);
  for (const [item, path] of queue) {
    const what = lossOf(item);
    if (what !== undefined) return { path, what };
    if (typeof item !== "object" || item === null || RNG_STATE in item) continue;
    let count = 0;
    for (const [key, { get, value: inner }] of partsOf(item)) {
      if (++count > MAX_ITEMS) break;
      const isSimple = inner === null || !["object", "function", "symbol"].includes(typeof inner);
      if (get === undefined && (isSimple || seen.has(inner))) continue;
      const below = (path + pathStep(key)).slice(0, 200);
      if (get !== undefined) return { path: below, what: "a getter, which becomes a fixed value" };
      if (queue.length >= MAX_VALUES) break;
      seen.add(inner);
      queue.push([inner, below]);
    }
    if (queue.length >= MAX_VALUES) return firstLoss(queue);
  }
}

/** Ends a search that has run out of room: looks at the values that it has, but not into them. */
function firstLoss(queue: [value: unknown, path: string][]): Loss | undefined {
  const found = queue.find(([item]) => lossOf(item) !== undefined);
  return found && { path: found[1], what: lossOf(found[0])! };
}

/** What the value itself loses, whatever it contains. */
function lossOf(value: unknown): string | undefined {
  if (typeof value === "function") return "a function, which cannot be copied";
  if (typeof value === "symbol") return "a symbol, which cannot be copied";
  if (typeof value !== "object" || value === null || RNG_STATE in value) return undefined;
  const prototype = Object.getPrototypeOf(value);
  if (KEPT.has(prototype)) return undefined;
  const name = Object.hasOwn(prototype, "constructor") && prototype.constructor?.name;
  if (typeof name !== "string") return "an object that inherits, and loses what it inherits";
  const type = /^[\w$]{1,60}$/.test(name) ? name : `the class ${show(name)}`;
  const isCopied = value instanceof Error || ArrayBuffer.isView(value) ||
    /^\[object (Object|Array|Map|Set|Date|RegExp)\]$/.test(Object.prototype.toString.call(value));
  const fate = isCopied ? "loses its class, methods and private fields" : "cannot be copied";
  return `an instance of ${type}, which ${fate}`;
}

/** The parts that the codec copies, each with its key if it has one. */
function* partsOf(value: object): Generator<[key: string | undefined, PropertyDescriptor]> {
  if (ArrayBuffer.isView(value)) return;
  if (value instanceof Map) {
    for (const pair of value) for (const part of pair) yield [undefined, { value: part }];
  } else if (value instanceof Set) {
    for (const part of value) yield [undefined, { value: part }];
  } else if (Array.isArray(value)) {
    for (let at = 0; at < value.length; at++) yield [String(at), { value: value[at] }];
  } else {
    for (const key of Object.keys(value)) yield [key, Object.getOwnPropertyDescriptor(value, key)!];
  }
}
