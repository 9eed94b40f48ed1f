/** What an algorithm sees of a collective call, and the patterns that several algorithms share. */
import type { TypedArray } from "../wire/arrays.ts";
import { SkeinError } from "../wire/errors.ts";
import { DIRECT_ZONES, type Forest, type Layout, type Tree } from "./layout.ts";

/** A value, and a number that travels beside it. */
export interface Parcel {
  data: unknown;
  note: number;
}

/** Messages between two members arrive in order. Once the call has failed, all methods throw. */
export interface Exchange {
  readonly layout: Layout;
  readonly me: number;
  tree(root: number): Tree;
  forest(): Forest;
  /** Starts a send. The data must not change until `sent` has resolved. */
  send(to: number, data: unknown, note?: number): void;
  /** Undefined if every send is already complete. */
  sent(): Promise<void> | undefined;
  recv(from: number, into?: TypedArray): Promise<Parcel>;
}

/** Something that members add to as it travels. */
export interface Pile {
  pack(): Parcel;
  add(parcel: Parcel): void;
}

function sendPile(exchange: Exchange, to: number, pile: Pile): void {
  const { data, note } = pile.pack();
  exchange.send(to, data, note);
}

/** Adds the children's piles to this one, and passes it to the parent. */
export async function gatherUp(exchange: Exchange, tree: Tree, pile: Pile): Promise<void> {
  for (let at = tree.children.length - 1; at >= 0; at--) {
    pile.add(await exchange.recv(tree.children[at]));
  }
  if (tree.parent !== undefined) sendPile(exchange, tree.parent, pile);
}

/** Gives every member the sum of all piles. Between two zones that takes one crossing. */
export async function shareAll(exchange: Exchange, pile: Pile): Promise<Parcel> {
  const forest = exchange.forest();
  if (forest.children.length > 0 || forest.parent !== undefined) {
    await gatherUp(exchange, forest, pile);
  }
  let whole: Parcel;
  if (forest.parent !== undefined) whole = await exchange.recv(forest.parent);
  else if (forest.isWide && forest.roots.length <= DIRECT_ZONES) {
    const others = forest.roots.filter((root) => root !== exchange.me);
    whole = await swap(exchange, others, pile);
  } else whole = await double(exchange, forest.roots, pile);
  for (const child of forest.children) exchange.send(child, whole.data, whole.note);
  return whole;
}

async function swap(exchange: Exchange, others: number[], pile: Pile): Promise<Parcel> {
  for (const other of others) sendPile(exchange, other, pile);
  const parcels = await Promise.all(others.map((other) => exchange.recv(other)));
  await exchange.sent();
  for (const parcel of parcels) pile.add(parcel);
  return pile.pack();
}

/** Recursive doubling. Members beyond a power of two first hand their pile to a neighbour. */
async function double(exchange: Exchange, members: number[], pile: Pile): Promise<Parcel> {
  const power = 1 << 31 - Math.clz32(members.length);
  const pairs = members.length - power;
  const at = members[exchange.me] === exchange.me ? exchange.me : members.indexOf(exchange.me);
  const isPaired = at < 2 * pairs;
  if (isPaired && at % 2 === 1) {
    sendPile(exchange, members[at - 1], pile);
    return await exchange.recv(members[at - 1]);
  }
  if (isPaired) pile.add(await exchange.recv(members[at + 1]));
  const place = isPaired ? at / 2 : at - pairs;
  for (let distance = 1; distance < power; distance *= 2) {
    const otherPlace = place ^ distance;
    const other = members[otherPlace < pairs ? 2 * otherPlace : otherPlace + pairs];
    sendPile(exchange, other, pile);
    const parcel = await exchange.recv(other);
    const sending = exchange.sent();
    if (sending !== undefined) await sending;
    pile.add(parcel);
  }
  const whole = pile.pack();
  if (isPaired) exchange.send(members[at + 1], whole.data, whole.note);
  return whole;
}

const NOTHING: Pile = { pack: () => ({ data: undefined, note: 0 }), add: () => {} };

export async function barrier(exchange: Exchange): Promise<void> {
  await shareAll(exchange, NOTHING);
}

/** A barrier that also makes sure that all ranks gave the same arguments. */
export async function checkSame(exchange: Exchange, call: string, options: unknown): Promise<void> {
  const own = JSON.stringify(options);
  await shareAll(exchange, {
    pack: () => ({ data: own, note: 0 }),
    add: ({ data }) => {
      if (data === own) return;
      const text = `The ranks gave ${call}() different options: ${own} and ${data}`;
      throw new SkeinError("MISMATCH", text);
    },
  });
}

/** The other members, in an order that differs for each so that nobody is everyone's first. */
export function others({ me, layout: { size } }: Exchange): number[] {
  return Array.from({ length: size - 1 }, (_, step) => (me + step + 1) % size);
}
