/** Barrier, and the forms of broadcast and allreduce for members that have a block. */
import { ARRAY_TYPES, arrayTypeOf, copyInto, type TypedArray } from "../../wire/arrays.ts";
import { clone, encode } from "../../wire/codec.ts";
import { noteOfMember, Partials } from "../bracketing.ts";

import { type Aggregate, type Exchange, type NotedValue, NOTHING, shareAll } from "../exchange.ts";
import { overlaps } from "../into.ts";
import type { Reducer } from "../operators.ts";
import { CELL_PAYLOAD_BYTES } from "./block.ts";
import { LocalExchange } from "./local_exchange.ts";

/** The note of a post which says that the value itself comes down the tree. */
const BY_TREE = -2;
const NO_VALUE = NOTHING.pack();

/**
 * `shareAll` through the block: adds every member's value to `whole`, which starts empty. Between
 * nodes, only the first member of each sends.
 */
async function shareLocally(
  exchange: Exchange,
  local: LocalExchange,
  own: NotedValue,
  whole: Aggregate,
  addOwn = (): void => whole.add(own),
): Promise<NotedValue> {
  const { group, block } = local;
  if (group.isDirect) local.post(own);
  else if (block.own > 0) {
    local.post(own, [0]);
    return await local.read(0);
  }
  for (let index = 0; index < block.size; index++) {
    if (index === block.own) addOwn();
    else whole.add(await local.read(index));
  }
  if (group.isDirect) return whole.pack();
  const forest = exchange.forest();
  const children = forest.children.filter((child) => !group.members.includes(child));
  const result = group.isWhole
    ? whole.pack()
    : await shareAll(exchange, whole, { ...forest, children });
  local.post(result);
  return result;
}

export async function barrier(exchange: Exchange): Promise<void> {
  const local = LocalExchange.of(exchange);
  await (local ? shareLocally(exchange, local, NO_VALUE, NOTHING) : shareAll(exchange, NOTHING));
}

/** Whether an allreduce of this data goes through cells. That follows from its stamp alone. */
export function fitsCell(data: unknown): boolean {
  return ArrayBuffer.isView(data) ? data.byteLength <= CELL_PAYLOAD_BYTES : !Array.isArray(data);
}

export async function allreduceLocally(
  exchange: Exchange,
  local: LocalExchange,
  data: unknown,
  reducer: Reducer,
): Promise<unknown> {
  const { me, layout: { size } } = exchange;
  const whole = new Partials(reducer, size);
  const own = { data: reducer.isSliceable ? data : clone(data), note: noteOfMember(me) };
  const addOwn = (): void => void whole.put(me, own.data, !reducer.isSliceable);
  return (await shareLocally(exchange, local, own, whole, addOwn)).data;
}

/**
 * Passes a broadcast's first value down the tree, and inside a node through the block if it fits.
 * `receive` gets it from a member as a message.
 */
export async function passDownLocally(
  exchange: Exchange,
  local: LocalExchange,
  root: number,
  value: NotedValue,
  receive: (from: number) => Promise<NotedValue>,
): Promise<NotedValue> {
  const { members } = local.group;
  const { parent, children } = exchange.tree(root);
  const head = Math.max(members.indexOf(root), 0);
  let inBlock = false;
  if (head !== local.block.own) {
    const posted = await local.read(head);
    if (posted.note !== BY_TREE) return posted;
  }
  if (parent !== undefined) value = await receive(parent);
  if (head === local.block.own) {
    inBlock = local.postToCell(encode(value.data), value.note);
    if (!inBlock) local.post({ data: undefined, note: BY_TREE });
    local.checkOthers();
  }
  for (const child of children) {
    if (!inBlock || !members.includes(child)) exchange.send(child, value.data, value.note);
  }
  return value;
}

/** A barrier that also compares the stamps. Once it is passed, all have left their earlier calls. */
async function meet(local: LocalExchange): Promise<void> {
  local.post(NO_VALUE);
  for (let index = 0; index < local.block.size; index++) {
    if (index !== local.block.own) await local.read(index);
  }
}

/** The part of the staging area that belongs to the member `index`, as an array like `model`. */
function staged({ block }: LocalExchange, index: number, model: TypedArray): TypedArray {
  const length = block.pieceBytes / model.BYTES_PER_ELEMENT;
  return new ARRAY_TYPES[arrayTypeOf(model)](block.bytes.buffer, block.stagingAt(index), length);
}

/**
 * An allreduce of a large array among the members of one node, piece by piece. All copy their piece
 * to the staging area, each reduces one slice of it, and all copy the result back.
 */
export async function allreduceStaged(
  local: LocalExchange,
  given: TypedArray,
  reducer: Reducer,
  result: TypedArray,
): Promise<void> {
  const { size, own } = local.block;
  const data = result.byteOffset > given.byteOffset && overlaps(result, given)
    ? given.slice()
    : given;
  const areas = Array.from({ length: size + 1 }, (_, index) => staged(local, index, data));
  await local.turn();
  for (let start = 0; start < data.length; start += areas[0].length) {
    const piece = data.subarray(start, start + areas[0].length);
    const [from, to] = [own, own + 1].map((index) => Math.floor(piece.length * index / size));
    copyInto(areas[own], piece.subarray(0, from));
    copyInto(areas[own], piece.subarray(to), to);
    await (start === 0 ? meet(local) : local.step());
    const slices = areas.map((area) => area.subarray(from, to));
    const parts = slices.slice(0, size).with(own, piece.subarray(from, to));
    reduceInOrder(parts, slices, reducer);
    await local.step();
    copyInto(result, areas[size].subarray(0, piece.length), start);
  }
}

/**
 * Reduces `parts` in the order of bracketing.ts. The last of `rooms` gets the result, and each of
 * the others may be overwritten once the part with its index has been read.
 */
function reduceInOrder(parts: TypedArray[], rooms: TypedArray[], reducer: Reducer): void {
  const size = parts.length;
  for (let span = 1; span < size; span *= 2) {
    for (let at = 0; at + span < size; at += 2 * span) {
      const room = rooms[2 * span >= size ? size : at];
      parts[at] = reducer.combine(parts[at], parts[at + span], room) as TypedArray;
    }
  }
}
