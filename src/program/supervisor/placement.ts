/** Turns the options of `launch` and `simulate` into a plan of which rank runs where. */
import { zonesFromRoundTrips } from "../../collectives/zones.ts";
import { blockOf } from "../../runtime/hosts/shares.ts";
import { checkInteger, show } from "../../wire/errors.ts";
import { MAX_RANKS, MAX_RANKS_PER_NODE } from "../../wire/limits.ts";

/** Where the ranks are. Nodes count from 0 here. */
export interface WorldPlan {
  /** For each rank, its node. */
  nodeOfRank: number[];
  /** For each node, a number that is equal for nodes on the same host. Likewise for zones. */
  hostOfNode: number[];
  zoneOfNode: number[];
}

/** One node of a program. */
export interface NodePlacement {
  /** Its ranks. Give this for all nodes or for none; by default ranks go to nodes in blocks. */
  ranks?: readonly number[];
  /** Nodes with the same name count as one host. By default all do. */
  host?: string;
  /** Nodes with the same name are in one zone. By default zones come from round trips. */
  zone?: string;
}

export function toPlacements<T extends NodePlacement>(nodes: number | readonly T[]): Partial<T>[] {
  const length = Array.isArray(nodes) ? nodes.length : nodes;
  checkInteger("The number of nodes", length, 1, MAX_RANKS);
  return Array.isArray(nodes) ? nodes : Array.from({ length: length as number }, () => ({}));
}

/** A node for each spare, on the hosts and in the zones of the others in turn. */
export function spareNodes<T extends NodePlacement>(count: unknown = 0, nodes: readonly T[]): T[] {
  const length = checkInteger("The number of spares", count, 0, 1024);
  return Array.from({ length }, (_, at) => ({ ...nodes[at % nodes.length], ranks: [] }));
}

/** The number of ranks that the nodes list, if they list any. */
export function listedRanks(nodes: readonly NodePlacement[]): number | undefined {
  return nodes.some((node) => node.ranks)
    ? nodes.flatMap((node) => node.ranks ?? []).length
    : undefined;
}

/**
 * Assigns ranks to nodes, and throws if that is impossible. `spares` are further nodes without
 * ranks.
 */
export function plan(
  ranks: number,
  nodes: readonly NodePlacement[],
  spares: readonly NodePlacement[] = [],
): WorldPlan {
  checkInteger("The number of ranks", ranks, 1, MAX_RANKS);
  if (nodes.length > ranks) {
    throw new RangeError(
      `Cannot spread ${ranks} ranks over ${nodes.length} nodes: each needs a rank`,
    );
  }
  const nodeOfRank = Array.from({ length: ranks }, (_, rank) => blockOf(rank, ranks, nodes.length));
  if (listedRanks(nodes) !== undefined) {
    const listed = nodes.flatMap((node) => node.ranks ?? []).sort((a, b) => a - b);
    const isComplete = listed.length === ranks && listed.every((rank, at) => rank === at);
    if (!isComplete || nodes.some((node) => !node.ranks?.length)) {
      throw new RangeError(
        `Every node must list ranks, and all together 0 to ${ranks - 1} once each`,
      );
    }
    nodes.forEach((node, id) => node.ranks!.forEach((rank) => nodeOfRank[rank] = id));
  }
  const most = Math.max(
    ...[...Map.groupBy(nodeOfRank, (node) => node).values()].map((on) => on.length),
  );
  if (most > MAX_RANKS_PER_NODE) {
    throw new RangeError(
      `Cannot put ${most} ranks on one node: it holds ${MAX_RANKS_PER_NODE}. Use more nodes`,
    );
  }
  const all = [...nodes, ...spares];
  return { nodeOfRank, hostOfNode: numbered(all, "host"), zoneOfNode: numbered(all, "zone") };
}

/** For each node, the first node that has the same name. */
function numbered(nodes: readonly NodePlacement[], key: "host" | "zone"): number[] {
  const firsts = new Map<string | undefined, number>();
  return nodes.map(({ [key]: name }, id) => {
    if (name !== undefined && typeof name !== "string") {
      throw new TypeError(`A ${key} must be a name, not ${show(name)}`);
    }
    if (!firsts.has(name)) firsts.set(name, id);
    return firsts.get(name)!;
  });
}

/** One node of each host, if zones are to be found by measuring round trips between them. */
export function probeNodes(nodes: { zone?: string }[], { hostOfNode }: WorldPlan): number[] {
  const firsts = [...new Set(hostOfNode)];
  return firsts.length > 1 && nodes.every((node) => node.zone === undefined) ? firsts : [];
}

/** The plan, with zones from the round trips between the `probeNodes`. */
export function withMeasuredZones(
  world: WorldPlan,
  nodes: number[],
  roundTripMs: (from: number, to: number) => number,
): WorldPlan {
  if (nodes.length === 0) return world;
  const zones = zonesFromRoundTrips(nodes.length, (a, b) => roundTripMs(nodes[a], nodes[b]));
  const zoneOfHost = new Map(nodes.map((node, at) => [node, zones[at]]));
  return { ...world, zoneOfNode: world.hostOfNode.map((host) => zoneOfHost.get(host)!) };
}
