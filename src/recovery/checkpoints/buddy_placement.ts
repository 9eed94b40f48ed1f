import type { Epoch } from "../resilient/epoch.ts";

/**
 * Returns a function that gives a rank's buddies, best first: the ranks that hold copies of its
 * checkpoints and determinants. Each is on a different node, and other hosts come before the rank's
 * own. In a program of one node, the buddies are simply the other ranks. The `leavers` come
 * last of all.
 */
export function buddiesIn(
  { control, living }: Epoch,
  leavers: ReadonlySet<number> = new Set(),
): (rank: number, count: number) => number[] {
  const places = new Map(living.map((rank) => [rank, control.placeOf(rank)]));
  const byNode = [...Map.groupBy(living, (rank) => places.get(rank)!.node).values()];
  const hostOf = ([rank]: number[]): number => places.get(rank)!.host;
  // The nodes form a ring in which the hosts take turns, so neighbours differ in host if they can.
  const groups = byNode.length > 1 ? byNode : living.map((rank) => [rank]);
  const ring = [...Map.groupBy(groups, hostOf).values()]
    .flatMap((nodes) => nodes.map((ranks, at) => ({ ranks, turn: at / nodes.length })))
    .sort((a, b) => a.turn - b.turn)
    .map(({ ranks }) => ranks);
  const ringIndex = new Map(ring.flatMap((ranks, at) => ranks.map((rank) => [rank, at])));
  return (rank, count) => {
    const at = ringIndex.get(rank)!;
    const index = ring[at].indexOf(rank);
    const others = [...ring.slice(at + 1), ...ring.slice(0, at)];
    const risk = (ranks: number[]): number =>
      Number(hostOf(ranks) === hostOf(ring[at])) + 2 * Number(leavers.has(ranks[0]));
    return others.sort((a, b) => risk(a) - risk(b)).slice(0, count)
      .map((ranks) => ranks[index % ranks.length]);
  };
}
