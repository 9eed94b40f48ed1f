import {
  ARRAY_TYPES,
  arrayLike,
  arrayTypeOf,
  copyInto,
  isTypedArray,
  type TypedArray,
} from "../wire/arrays.ts";
import { clone } from "../wire/codec.ts";
import { LARGE_BYTES } from "../wire/limits.ts";
import { Partials } from "./bracketing.ts";
import { piecesOf, pipeDown } from "./broadcast.ts";
import { type Exchange, gatherUp, others, shareAll } from "./exchange.ts";
import { deliver, fill, overlaps, Placement, placerFor } from "./into.ts";
import { alltoall } from "./movement.ts";
import type { Reducer } from "./operators.ts";
import { allreduceLocally, allreduceStaged, fitsCell } from "./shared/algorithms.ts";
import { LocalExchange } from "./shared/local_exchange.ts";

/** With more members than this, the slices of a reduce-scatter get too many and too thin. */
const MAX_SLICES = 64;

const MAX_REUSABLE_BYTES = 16 * 2 ** 20;

/** The last reduction's receive buffer, kept because allocating costs more than reducing. */
let reusable: ArrayBuffer | undefined;

/** Lends `use` `count` arrays of the type and length of `model`, until the call's sends are done. */
async function withScratch<T>(
  exchange: Exchange,
  model: TypedArray,
  count: number,
  use: (arrays: TypedArray[]) => Promise<T>,
): Promise<T> {
  const { length, byteLength } = model;
  const buffer = reusable !== undefined && reusable.byteLength >= count * byteLength
    ? reusable
    : new ArrayBuffer(count * byteLength);
  reusable = undefined;
  const Type = ARRAY_TYPES[arrayTypeOf(model)];
  const result = await use(
    Array.from({ length: count }, (_, at) => new Type(buffer, at * byteLength, length)),
  );
  await exchange.sent();
  if (buffer.byteLength <= MAX_REUSABLE_BYTES) reusable = buffer;
  return result;
}

function isLarge(data: unknown, reducer: Reducer): data is TypedArray {
  return reducer.isSliceable && (data as TypedArray).byteLength >= LARGE_BYTES;
}

function ownPartial(exchange: Exchange, data: unknown, reducer: Reducer): Partials {
  const partials = new Partials(reducer, exchange.layout.size);
  // Data that is not a sliceable typed array is cloned, since a user's operator or `minloc` may
  // change or return an argument.
  const isSafe = reducer.isSliceable;
  return partials.put(exchange.me, isSafe ? data : clone(data), !isSafe);
}

/** In all reductions, `into` has the type and length of the result, and may overlap the data. */
export async function reduce(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
  root: number,
  into?: TypedArray,
): Promise<unknown> {
  if (isLarge(data, reducer)) {
    const result = exchange.me === root ? into ?? arrayLike(data) : undefined;
    await pipeUp(exchange, data, reducer, root, result);
    return result;
  }
  const partials = ownPartial(exchange, data, reducer);
  await gatherUp(exchange, exchange.tree(root), partials);
  return exchange.me === root ? fill(into, partials.result) : undefined;
}

/** Reduces a large array piece by piece, so that all levels of the tree work at once. */
async function pipeUp(
  exchange: Exchange,
  data: TypedArray,
  reducer: Reducer,
  root: number,
  result: TypedArray | undefined,
): Promise<void> {
  const tree = exchange.tree(root);
  if (exchange.me !== root) {
    for (const piece of piecesOf(data)) {
      await gatherUp(exchange, tree, ownPartial(exchange, piece, reducer));
    }
    return await exchange.sent();
  }
  // A result that starts inside the data would overwrite pieces that are still to be reduced.
  const isAhead = result!.byteOffset > data.byteOffset && overlaps(result!, data);
  const pieces = piecesOf(isAhead ? data.slice() : data);
  const children = tree.children.toReversed();
  await withScratch(exchange, pieces[0], children.length, async (scratch) => {
    for (const [index, piece] of pieces.entries()) {
      const partials = ownPartial(exchange, piece, reducer);
      for (const [at, child] of children.entries()) {
        partials.add(await exchange.recv(child, placerFor(scratch[at])));
      }
      copyInto(result!, partials.result as TypedArray, index * pieces[0].length);
    }
  });
}

export async function allreduce(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
  into?: TypedArray,
): Promise<unknown> {
  const { size, isFlat } = exchange.layout;
  const local = reducer.isNamed ? LocalExchange.of(exchange) : undefined;
  if (local !== undefined && fitsCell(data)) {
    return await deliver(exchange, into, await allreduceLocally(exchange, local, data, reducer));
  }
  if (local?.group.isWhole && isTypedArray(data)) {
    const result = into ?? arrayLike(data);
    await allreduceStaged(local, data, reducer, result);
    return result;
  }
  if (isLarge(data, reducer)) {
    const result = into ?? arrayLike(data);
    if (isFlat && size <= MAX_SLICES) await bySlices(exchange, data, reducer, result);
    else {
      await pipeUp(exchange, data, reducer, 0, result);
      await pipeDown(exchange, result, 0);
    }
    return result;
  }
  const partials = ownPartial(exchange, data, reducer);
  const result = size === 1 ? partials.result : (await shareAll(exchange, partials)).data;
  return into === undefined ? result : await deliver(exchange, into, result);
}

/** Reduce-scatter, then allgather: each member reduces one slice and sends it to all. */
async function bySlices(
  exchange: Exchange,
  data: TypedArray,
  reducer: Reducer,
  result: TypedArray,
): Promise<void> {
  const { me, layout: { size } } = exchange;
  const edge = (member: number): number => Math.floor(data.length * member / size);
  const slice = (array: TypedArray, member: number): TypedArray =>
    array.subarray(edge(member), edge(member + 1));
  const rest = others(exchange);
  await withScratch(exchange, slice(data, me), rest.length, async (scratch) => {
    const arrivals = rest.map((other, at) => exchange.recv(other, scratch[at]));
    for (const other of rest) exchange.send(other, slice(data, other));
    const partials = ownPartial(exchange, slice(data, me), reducer);
    for (const [at, other] of rest.entries()) partials.put(other, (await arrivals[at]).data, true);
    await exchange.sent();
    const reduced = partials.result as TypedArray;
    const slices = rest.map((other) => exchange.recv(other, slice(result, other)));
    for (const other of rest) exchange.send(other, reduced);
    copyInto(result, reduced, edge(me));
    await Promise.all(slices);
  });
}

export async function reduceScatter(
  exchange: Exchange,
  parts: unknown[],
  reducer: Reducer,
  into?: TypedArray,
): Promise<unknown> {
  const { me, layout: { size } } = exchange;
  const run = async (placement?: Placement): Promise<unknown> => {
    const partials = new Partials(reducer, size);
    const received = await alltoall(exchange, parts, placement);
    received.forEach((part, member) => partials.put(member, part, member !== me || !placement));
    return await deliver(exchange, into, partials.result);
  };
  if (into === undefined || !reducer.isSliceable || size === 1) return await run();
  // A reduction is written over its first operand that was received, so that one goes in `into`.
  const first = parts.some((part) => isTypedArray(part) && overlaps(part, into)) ? [] : [into];
  return await withScratch(exchange, into, size - 1 - first.length, (scratch) => {
    const places: (TypedArray | undefined)[] = [...first, ...scratch];
    return run(new Placement(places.toSpliced(me, 0, undefined), []));
  });
}

export async function scan(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
  into?: TypedArray,
): Promise<unknown> {
  if (into === undefined || !reducer.isSliceable) {
    return await deliver(exchange, into, await accumulate(exchange, clone(data), reducer));
  }
  return await withScratch(
    exchange,
    into,
    1,
    ([scratch]) => accumulate(exchange, fill(into, data), reducer, scratch),
  );
}

/**
 * Recursive doubling: each step doubles the number of predecessors that a member has reduced. With
 * a `scratch` array to receive in, `prefix` is updated in place.
 */
async function accumulate(
  exchange: Exchange,
  prefix: unknown,
  reducer: Reducer,
  scratch?: TypedArray,
): Promise<unknown> {
  const { me, layout: { size } } = exchange;
  for (let distance = 1; distance < size; distance *= 2) {
    if (me + distance < size) exchange.send(me + distance, prefix);
    if (me < distance) continue;
    const { data: earlier } = await exchange.recv(me - distance, scratch);
    await exchange.sent();
    prefix = reducer.combine(earlier, prefix, scratch ? prefix : earlier);
  }
  return prefix;
}

/** Each member gets its predecessor's `scan`, so that the two collectives agree in every bit. */
export async function exscan(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
  into?: TypedArray,
): Promise<unknown> {
  const { me, layout: { size } } = exchange;
  const run = async (own: unknown, scratch?: TypedArray): Promise<unknown> => {
    const prefix = await accumulate(exchange, own, reducer, scratch);
    if (me + 1 < size) exchange.send(me + 1, prefix);
    return me === 0 ? undefined : fill(into, (await exchange.recv(me - 1, placerFor(into))).data);
  };
  if (into === undefined || !reducer.isSliceable) return await run(clone(data));
  return await withScratch(exchange, into, 2, ([own, scratch]) => run(fill(own, data), scratch));
}
