/**
 * The collectives that move values without combining them. The values may differ in size, so the
 * route is chosen for each: small ones share bundles along the trees, and large ones go directly.
 */
import { clone } from "../wire/codec.ts";
import { bcast } from "./broadcast.ts";
import { Bundles, isPlaceholder, pack, type Part, partOf, unpack, valueOf } from "./bundle.ts";
import { type Exchange, gatherUp, others, shareAll } from "./exchange.ts";

/** With no more members than this, sending to each beats forwarding bundles. */
const DIRECT_MEMBERS = 16;

/** The values of `parts` by sender, with the large ones fetched from their senders. */
async function collect(exchange: Exchange, parts: Part[], own: unknown): Promise<unknown[]> {
  const values = new Array<unknown>(parts.length).fill(undefined);
  const large = parts.filter((part) => isPlaceholder(part) && part.from !== exchange.me);
  const arrivals = large.map((part) => exchange.recv(part.from));
  for (const part of parts) if (!isPlaceholder(part)) values[part.from] = valueOf(part);
  values[exchange.me] = clone(own);
  for (const [at, part] of large.entries()) values[part.from] = (await arrivals[at]).data;
  return values;
}

export async function gather(
  exchange: Exchange,
  data: unknown,
  root: number,
): Promise<unknown[] | undefined> {
  const own = partOf(exchange.me, root, data);
  const bundles = new Bundles(own);
  await gatherUp(exchange, exchange.tree(root), bundles);
  if (exchange.me === root) return await collect(exchange, unpack(bundles.pack().data), data);
  if (isPlaceholder(own)) exchange.send(root, data);
  return undefined;
}

export async function allgather(exchange: Exchange, data: unknown): Promise<unknown[]> {
  const own = partOf(exchange.me, 0, data);
  const parts = unpack((await shareAll(exchange, new Bundles(own))).data);
  if (exchange.layout.isFlat) {
    if (isPlaceholder(own)) { for (const other of others(exchange)) exchange.send(other, data); }
    return await collect(exchange, parts, data);
  }
  const values: unknown[] = [];
  for (const part of parts.sort((a, b) => a.from - b.from)) {
    const value = isPlaceholder(part) ? await bcast(exchange, data, part.from) : valueOf(part);
    values.push(value === data ? clone(data) : value);
  }
  return values;
}

export async function scatter(
  exchange: Exchange,
  values: unknown[],
  root: number,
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
    return clone(values[root]);
  }
  const own = partFor.get(exchange.me)!;
  return isPlaceholder(own) ? (await exchange.recv(root)).data : valueOf(own);
}

export async function alltoall(exchange: Exchange, values: unknown[]): Promise<unknown[]> {
  const { me, layout: { size, zoneCount } } = exchange;
  const rest = others(exchange);
  // Send directly if there are few members, or several zones: forwarding would take a part across a
  // zone boundary more than once.
  if (size <= DIRECT_MEMBERS || zoneCount > 1) {
    const arrivals = values.map((own, from) =>
      from === me ? { data: clone(own) } : exchange.recv(from)
    );
    for (const to of rest) exchange.send(to, values[to]);
    return (await Promise.all(arrivals)).map((received) => received.data);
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
  return await collect(exchange, held, values[me]);
}
