import { ARRAY_TYPES, arrayLike, arrayTypeOf, copyInto, type TypedArray } from "../wire/arrays.ts";
import { clone } from "../wire/codec.ts";
import { LARGE_BYTES } from "../wire/limits.ts";
import { Partials } from "./bracketing.ts";
import { piecesOf, pipeDown } from "./broadcast.ts";
import { type Exchange, gatherUp, others, shareAll } from "./exchange.ts";
import { alltoall } from "./movement.ts";
import type { Reducer } from "./operators.ts";

/** With more members than this, the slices of a reduce-scatter get too many and too thin. */
const MAX_SLICES = 64;

const MAX_REUSABLE_BYTES = 16 * 2 ** 20;

/** The last reduce-scatter's receive buffer, kept because allocating costs more than reducing. */
let reusable: ArrayBuffer | undefined;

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

export async function reduce(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
  root: number,
): Promise<unknown> {
  if (isLarge(data, reducer)) {
    const result = exchange.me === root ? arrayLike(data) : undefined;
    await pipeUp(exchange, data, reducer, root, result);
    return result;
  }
  const partials = ownPartial(exchange, data, reducer);
  await gatherUp(exchange, exchange.tree(root), partials);
  return exchange.me === root ? partials.result : undefined;
}

/** Reduces a large array piece by piece, so that all levels of the tree work at once. */
async function pipeUp(
  exchange: Exchange,
  data: TypedArray,
  reducer: Reducer,
  root: number,
  result: TypedArray | undefined,
): Promise<void> {
  let offset = 0;
  for (const piece of piecesOf(data)) {
    const partials = ownPartial(exchange, piece, reducer);
    await gatherUp(exchange, exchange.tree(root), partials);
    if (exchange.me === root) copyInto(result!, partials.result as TypedArray, offset);
    offset += piece.length;
  }
  await exchange.sent();
}

/** `into` has the type and length of `data`, and may be `data` itself. */
export async function allreduce(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
  into?: TypedArray,
): Promise<unknown> {
  const { size, isFlat } = exchange.layout;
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
  if (into === undefined) return result;
  const sending = exchange.sent();
  if (sending !== undefined) await sending;
  copyInto(into, result as TypedArray);
  return into;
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
  const length = edge(me + 1) - edge(me);
  const bytes = rest.length * length * data.BYTES_PER_ELEMENT;
  const buffer = reusable !== undefined && reusable.byteLength >= bytes
    ? reusable
    : new ArrayBuffer(8 * Math.ceil(bytes / 8));
  reusable = undefined;
  const room = new ARRAY_TYPES[arrayTypeOf(data)](buffer);
  const arrivals = rest.map((other, at) =>
    exchange.recv(other, room.subarray(at * length, (at + 1) * length))
  );
  for (const other of rest) exchange.send(other, slice(data, other));
  const partials = ownPartial(exchange, slice(data, me), reducer);
  for (const [at, other] of rest.entries()) partials.put(other, (await arrivals[at]).data, true);
  await exchange.sent();
  const reduced = partials.result as TypedArray;
  const slices = rest.map((other) => exchange.recv(other, slice(result, other)));
  for (const other of rest) exchange.send(other, reduced);
  copyInto(result, reduced, edge(me));
  await Promise.all(slices);
  await exchange.sent();
  if (buffer.byteLength <= MAX_REUSABLE_BYTES) reusable = buffer;
}

export async function reduceScatter(
  exchange: Exchange,
  parts: unknown[],
  reducer: Reducer,
): Promise<unknown> {
  const partials = new Partials(reducer, exchange.layout.size);
  (await alltoall(exchange, parts)).forEach((part, member) => partials.put(member, part, true));
  return partials.result;
}

/** Recursive doubling: each step doubles the number of predecessors that a member has reduced. */
export async function scan(exchange: Exchange, data: unknown, reducer: Reducer): Promise<unknown> {
  const { me, layout: { size } } = exchange;
  let prefix = clone(data);
  for (let distance = 1; distance < size; distance *= 2) {
    if (me + distance < size) exchange.send(me + distance, prefix);
    if (me < distance) continue;
    const { data: earlier } = await exchange.recv(me - distance);
    await exchange.sent();
    prefix = reducer.combine(earlier, prefix, earlier);
  }
  return prefix;
}

/** Each member gets its predecessor's `scan`, so that the two collectives agree in every bit. */
export async function exscan(
  exchange: Exchange,
  data: unknown,
  reducer: Reducer,
): Promise<unknown> {
  const { me, layout: { size } } = exchange;
  const prefix = await scan(exchange, data, reducer);
  if (me + 1 < size) exchange.send(me + 1, prefix);
  return me === 0 ? undefined : (await exchange.recv(me - 1)).data;
}
