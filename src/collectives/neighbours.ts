/** The collectives in which a rank talks only to its neighbours on a grid or in a graph. */
import { SkeinError } from "../wire/errors.ts";
import type { Exchange } from "./exchange.ts";
import { deliverParts, type PartBuffers, Placement, receiveParts } from "./into.ts";
import { alltoall } from "./movement.ts";
import { reducerFor } from "./operators.ts";
import { allreduce } from "./reductions.ts";

/** One rank's edges. Null stands for a neighbour that is not there. */
export interface Edges {
  /** The ranks that it receives from. */
  sources: readonly (number | null)[];
  /** The ranks that it sends to. */
  destinations: readonly (number | null)[];
}

/** Edges, with the rule that pairs them up where several join the same two ranks. */
export interface Topology extends Edges {
  /** The positions in `destinations`, in the order in which the receivers list those edges. */
  sendOrder: readonly number[];
}

/** Sends `parts[i]` along edge i, and resolves to what came from each source. */
export async function exchangeWithNeighbours(
  exchange: Exchange,
  { sources, destinations, sendOrder }: Topology,
  parts: readonly unknown[],
  into?: PartBuffers,
): Promise<unknown[]> {
  const memberOf = (rank: number | null): number | undefined =>
    rank === null ? undefined : exchange.layout.memberOf(rank);
  for (const at of sendOrder) {
    const to = memberOf(destinations[at]);
    if (to !== undefined) exchange.send(to, parts[at]);
  }
  const placement = into && new Placement(into, parts);
  const received = sources.map((): unknown => undefined);
  await receiveParts(exchange, received, sources.map(memberOf), placement);
  return await deliverParts(exchange, into, received);
}

/** Raises `MISMATCH` on all members unless both ends of every edge have named it. */
export async function checkEdges(exchange: Exchange, edges: Edges): Promise<void> {
  const { ranks } = exchange.layout;
  const counts = (list: Edges["sources"]): number[] => {
    const byRank = Map.groupBy(list, (rank) => rank);
    return ranks.map((rank) => byRank.get(rank)?.length ?? 0);
  };
  const offered = await alltoall(exchange, counts(edges.destinations)) as number[];
  const expected = counts(edges.sources);
  const at = expected.findIndex((count, member) => count !== offered[member]);
  const [from, to] = [ranks[at], ranks[exchange.me]];
  const own = at < 0
    ? ""
    : `rank ${from} has rank ${to} ${times(offered[at])} in "destinations", ` +
      `but rank ${to} has rank ${from} ${times(expected[at])} in "sources"`;
  const first = await allreduce(exchange, own, reducerFor((a: string, b: string) => a || b, own));
  if (first !== "") throw new SkeinError("MISMATCH", `The graph's edges do not match: ${first}`);
}

function times(count: number): string {
  return count === 1 ? "once" : `${count} times`;
}
