/** What an algorithm sees of a collective call, and the patterns that several algorithms share. */
import type { Placer } from "../actors/operations.ts";
import type { TypedArray } from "../wire/arrays.ts";
import { SkeinError } from "../wire/errors.ts";
import { DIRECT_ZONES, type Forest, type Layout, type Tree } from "./layout.ts";

/**
 * A value, and a number (`note`) that travels in the frame's header for the algorithm's own use.
 */
export interface NotedValue {
  data: unknown;
  note: number;
}

/**
 * One member's means to send and receive within one collective call. Messages between two members
 * arrive in order. Once the call has failed, `send`, `sent` and `recv` throw.
 */
export interface Exchange {
  readonly layout: Layout;
  readonly me: number;
  tree(root: number): Tree;
  forest(): Forest;
  /** Starts a send. The data must not change until `sent` has resolved. */
  send(to: number, data: unknown, note?: number): void;
  /**
   * Resolves once every send is complete. Returns undefined, to save an await, if they already are.
   */
  sent(): Promise<void> | undefined;
  recv(from: number, into?: TypedArray | Placer): Promise<NotedValue>;
}

/** A partial result that grows as members add theirs: partial reductions, or bundles. */
export interface Aggregate {
  pack(): NotedValue;
  add(received: NotedValue): void;
}

function sendPartial(exchange: Exchange, to: number, partial: Aggregate): void {
  const { data, note } = partial.pack();
  exchange.send(to, data, note);
}

/** Adds the children's aggregates to this member's, and sends the result to its parent. */
export async function gatherUp(
  exchange: Exchange,
  tree: Tree,
  partial: Aggregate,
): Promise<void> {
  for (let at = tree.children.length - 1; at >= 0; at--) {
    partial.add(await exchange.recv(tree.children[at]));
  }
  if (tree.parent !== undefined) sendPartial(exchange, tree.parent, partial);
}

/**
 * Gives every member the combination of all members' aggregates: up the local trees, across their
 * roots, and down again. Up to `DIRECT_ZONES` zones exchange directly, in one step.
 */
export async function shareAll(
  exchange: Exchange,
  partial: Aggregate,
  forest = exchange.forest(),
): Promise<NotedValue> {
  if (forest.children.length > 0 || forest.parent !== undefined) {
    await gatherUp(exchange, forest, partial);
  }
  let whole: NotedValue;
  if (forest.parent !== undefined) whole = await exchange.recv(forest.parent);
  else if (forest.isWide && forest.roots.length <= DIRECT_ZONES) {
    const others = forest.roots.filter((root) => root !== exchange.me);
    whole = await shareDirectly(exchange, others, partial);
  } else whole = await recursiveDoubling(exchange, forest.roots, partial);
  for (const child of forest.children) exchange.send(child, whole.data, whole.note);
  return whole;
}

async function shareDirectly(
  exchange: Exchange,
  others: number[],
  partial: Aggregate,
): Promise<NotedValue> {
  for (const other of others) sendPartial(exchange, other, partial);
  const arrivals = await Promise.all(others.map((other) => exchange.recv(other)));
  await exchange.sent();
  for (const received of arrivals) partial.add(received);
  return partial.pack();
}

/**
 * If the number of members is not a power of two, the surplus ones first hand their aggregate to a
 * neighbour, and get the result from it at the end.
 */
async function recursiveDoubling(
  exchange: Exchange,
  members: number[],
  partial: Aggregate,
): Promise<NotedValue> {
  const power = 1 << 31 - Math.clz32(members.length);
  const pairs = members.length - power;
  const at = members[exchange.me] === exchange.me ? exchange.me : members.indexOf(exchange.me);
  const isPaired = at < 2 * pairs;
  if (isPaired && at % 2 === 1) {
    sendPartial(exchange, members[at - 1], partial);
    return await exchange.recv(members[at - 1]);
  }
  if (isPaired) partial.add(await exchange.recv(members[at + 1]));
  const place = isPaired ? at / 2 : at - pairs;
  for (let distance = 1; distance < power; distance *= 2) {
    const otherPlace = place ^ distance;
    const other = members[otherPlace < pairs ? 2 * otherPlace : otherPlace + pairs];
    sendPartial(exchange, other, partial);
    const received = await exchange.recv(other);
    const sending = exchange.sent();
    if (sending !== undefined) await sending;
    partial.add(received);
  }
  const whole = partial.pack();
  if (isPaired) exchange.send(members[at + 1], whole.data, whole.note);
  return whole;
}

export const NOTHING: Aggregate = { pack: () => ({ data: undefined, note: 0 }), add: () => {} };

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

/** The other members, starting after this one, so that they do not all send to one member first. */
export function others({ me, layout: { size } }: Exchange): number[] {
  return Array.from({ length: size - 1 }, (_, step) => (me + step + 1) % size);
}
