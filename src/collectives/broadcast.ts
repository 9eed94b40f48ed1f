import type { Placer } from "../actors/operations.ts";
import { ARRAY_TYPES, arrayTypeOf, isTypedArray, type TypedArray } from "../wire/arrays.ts";
import { PIECE_BYTES } from "../wire/limits.ts";
import type { Exchange, NotedValue } from "./exchange.ts";
import { deliver, placerFor } from "./into.ts";
import { passDownLocally } from "./shared/algorithms.ts";
import { LocalExchange } from "./shared/local_exchange.ts";

/** The note on a message that announces an array's type and length; its pieces follow. */
const IN_PIECES = 1;

/** Consecutive views of an array, of `PIECE_BYTES` each. */
export function piecesOf(array: TypedArray): TypedArray[] {
  const step = PIECE_BYTES / array.BYTES_PER_ELEMENT;
  const length = Math.ceil(array.length / step);
  return Array.from({ length }, (_, at) => array.subarray(at * step, (at + 1) * step));
}

/**
 * Broadcasts down a tree. A large typed array goes in pieces, so that all levels work at once.
 * `placer` chooses where the other members receive it.
 */
export async function bcast(
  exchange: Exchange,
  data: unknown,
  root: number,
  placer?: Placer,
): Promise<unknown> {
  const { parent, children } = exchange.tree(root);
  let first = isTypedArray(data) && data.byteLength > PIECE_BYTES
    ? { data: [arrayTypeOf(data), data.length] as unknown, note: IN_PIECES }
    : { data, note: 0 };
  const local = LocalExchange.of(exchange);
  const receive = (from: number): Promise<NotedValue> => exchange.recv(from, placer);
  if (local !== undefined) first = await passDownLocally(exchange, local, root, first, receive);
  else {
    if (parent !== undefined) first = await receive(parent);
    for (const child of children) exchange.send(child, first.data, first.note);
  }
  if (first.note !== IN_PIECES) return first.data;
  const [type, length] = first.data as number[];
  const array = parent === undefined
    ? data as TypedArray
    : placer?.(type, length) ?? new ARRAY_TYPES[type](length);
  // Not through the staging area, which would make every member wait for all the others.
  await pipeDown(exchange, array, root);
  return array;
}

/** A broadcast that leaves its result in `into`. */
export async function bcastInto(
  exchange: Exchange,
  data: unknown,
  root: number,
  into: TypedArray,
): Promise<unknown> {
  return await deliver(exchange, into, await bcast(exchange, data, root, placerFor(into)));
}

/** Fills `array` on every member from the root's. */
export async function pipeDown(exchange: Exchange, array: TypedArray, root: number): Promise<void> {
  const { parent, children } = exchange.tree(root);
  const pieces = piecesOf(array);
  const arrivals = pieces.map((piece) => parent === undefined || exchange.recv(parent, piece));
  for (const [at, piece] of pieces.entries()) {
    await arrivals[at];
    for (const child of children) exchange.send(child, piece);
  }
}
