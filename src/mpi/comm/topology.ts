/** Who a rank's neighbours are, on a grid or in a graph. */
import type { Edges, Topology } from "../../collectives/neighbours.ts";
import { show } from "../../wire/errors.ts";
import { checkParts, checkRank } from "../arguments.ts";
import { checkKeys } from "../options.ts";
import type { Grid } from "./grid.ts";

/** The caller's edges in a graph. A rank may be listed more than once, and null is no rank. */
export interface GraphOptions extends Edges {}

export type NeighbourCall = "neighbourAllgather" | "neighbourAlltoall";

/** For each dimension in turn, the rank behind and the rank ahead. */
export function gridTopology(grid: Grid, coords: readonly number[]): Topology {
  const neighbours = Object.freeze(grid.dims.flatMap((_, dimension) => {
    const { source, dest } = grid.shift(coords, dimension);
    return [source, dest];
  }));
  // What goes ahead arrives from behind, so it is sent first. That matters in a periodic dimension
  // of extent 1 or 2, where both neighbours are the same rank.
  const sendOrder = neighbours.map((_, at) => at ^ 1);
  return { sources: neighbours, destinations: neighbours, sendOrder };
}

/** Checks the options of `graph`. Several edges between two ranks pair up in the order given. */
export function graphTopology(options: GraphOptions, size: number): Topology {
  checkKeys("graph", options, ["sources", "destinations"]);
  const [sources, destinations] = (["sources", "destinations"] as const).map((name) => {
    const ranks: unknown = options[name];
    if (!Array.isArray(ranks)) {
      throw new TypeError(`"${name}" must be an array of ranks, not ${show(ranks)}`);
    }
    const check = (rank: unknown) =>
      rank === null ? null : checkRank("make an edge with", rank, size);
    return Object.freeze(Array.from(ranks, check));
  });
  return { sources, destinations, sendOrder: [...destinations.keys()] };
}

/** What a neighbour collective sends to each destination. */
export function partsFor(
  call: NeighbourCall,
  { destinations }: Topology,
  data: unknown,
): unknown[] {
  if (call === "neighbourAllgather") return destinations.map(() => data);
  return checkParts(call, data, destinations.length, "destination");
}
