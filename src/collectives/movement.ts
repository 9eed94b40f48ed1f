/**
 * The collectives that move values without combining them. The values may differ in size, so the
 * route is chosen for each: small ones share bundles along the trees, and large ones go directly.
 *
 * With a `Placement`, parts are received in the caller's arrays where that is possible, and the
 * member's own part is given back uncopied. The caller then finishes with `deliverParts`.
 */
import type { TypedArray } from "../wire/arrays.ts";
import { clone } from "../wire/codec.ts";
import { bcast } from "./broadcast.ts";
import { Bundles, isPlaceholder, pack, type Part, partOf, unpack, valueOf } from "./bundle.ts";
import { type Exchange, gatherUp, others, shareAll } from "./exchange.ts";
import { deliver, type Placement, placerFor, receiveParts } from "./into.ts";

/** With no more members than this, sending to each beats forwarding bundles. */
const DIRECT_MEMBERS = 16;
/** Up to this many members, an allgather sends to each: one step, for hardly more messages. */
const DIRECT_ALLGATHER_MEMBERS = 4;

/** The values of all members: `own`, those that came in `parts`, and the rest from their senders. */
function collect(
  exchange: Exchange,
  parts: Part[],
  own: unknown,
  placement?: Placement,
): Promise<unknown[]> {
  const { me, layout: { ranks } } = exchange;
  const values = ranks.map((): unknown => undefined);
  const senders = ranks.map((_, member) => member === me ? undefined : member);
  for (const part of parts) {
    if (isPlaceholder(part) || part.from === me) continue;
    values[part.from] = valueOf(part);
    senders[part.from] = undefined;
  }
  values[me] = placement ? own : clone(own);
  return receiveParts(exchange, values, senders, placement);
}

export async function gather(
  exchange: Exchange,
  data: unknown,
  root: number,
  placement?: Placement,
): Promise<unknown[] | undefined> {
  const own = partOf(exchange.me, root, data);
  const bundles = new Bundles(own);
  await gatherUp(exchange, exchange.tree(root), bundles);
  if (exchange.me === root) {
    return await collect(exchange, unpack(bundles.pack().data), data, placement);
  }
  if (isPlaceholder(own)) exchange.send(root, data);
  return undefined;
}

export async function allgather(
  exchange: Exchange,
  data: unknown,
  placement?: Placement,
): Promise<unknown[]> {
  const { me, layout: { size, isFlat } } = exchange;
  if (isFlat && size <= DIRECT_ALLGATHER_MEMBERS) {
    for (const other of others(exchange)) exchange.send(other, data);
    return await collect(exchange, [], data, placement);
  }
  const own = partOf(me, 0, data);
  const parts = unpack((await shareAll(exchange, new Bundles(own))).data);
  if (isFlat) {
    if (isPlaceholder(own)) { for (const other of others(exchange)) exchange.send(other, data); }
    return await collect(exchange, parts, data, placement);
  }
  const values: unknown[] = [];
  for (const part of parts.sort((a, b) => a.from - b.from)) {
    const { from } = part;
    const value = isPlaceholder(part)
      ? await bcast(exchange, data, from, placement?.placerOf(from))
      : valueOf(part);
    if (from === me || !isPlaceholder(part)) placement?.pass(from, value);
    values.push(value === data && !placement ? clone(data) : value);
  }
  return values;
}

export async function scatter(
  exchange: Exchange,
  values: unknown[],
  root: number,
  into?: TypedArray,
): Promise<unknown> {
  const tree = exchange.tree(root);
  const parts = tree.parent === undefined
    ? values.map((value, member) => partOf(root, member, value))
    : unpack((await exchange.recv(tree.parent)).data);
  const partFor = new Map(parts.map((part) => [part.to, part]));
  for (const child of tree.children) {
    exchange.send(child, pack(tree.below(child).map((member) => partFor.get(member)!)));
  }
  if (exchange.me === root) {
    for (const to of others(exchange)) if (isPlaceholder(parts[to])) exchange.send(to, values[to]);
    return into ? await deliver(exchange, into, values[root]) : clone(values[root]);
  }
  const own = partFor.get(exchange.me)!;
  const value = isPlaceholder(own)
    ? (await exchange.recv(root, placerFor(into))).data
    : valueOf(own);
  return into ? await deliver(exchange, into, value) : value;
}

export async function alltoall(
  exchange: Exchange,
  values: unknown[],
  placement?: Placement,
): Promise<unknown[]> {
  const { me, layout: { size, zoneCount } } = exchange;
  const rest = others(exchange);
  // Send directly if there are few members, or several zones: forwarding would take a part across a
  // zone boundary more than once.
  if (size <= DIRECT_MEMBERS || zoneCount > 1) {
    for (const to of rest) exchange.send(to, values[to]);
    return await collect(exchange, [], values[me], placement);
  }
  // Bruck's algorithm: in step k, a part moves 2^k members ahead if bit k of its remaining distance
  // is set.
  const own = values.map((value, to) => partOf(me, to, value));
  let held = own;
  for (let distance = 1; distance < size; distance *= 2) {
    const moves = (part: Part): boolean => ((part.to - me + size) % size & distance) !== 0;
    exchange.send((me + distance) % size, pack(held.filter(moves)));
    const { data } = await exchange.recv((me - distance + size) % size);
    held = [...held.filter((part) => !moves(part)), ...unpack(data)];
  }
  for (const to of rest) if (isPlaceholder(own[to])) exchange.send(to, values[to]);
  return await collect(exchange, held, values[me], placement);
}
