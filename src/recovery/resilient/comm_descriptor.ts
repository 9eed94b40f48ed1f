/** Communicators as plain data, so that they can be made again after a repair. */
import type { Edges, Topology } from "../../collectives/neighbours.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { Grid } from "../../mpi/comm/grid.ts";
import type { PartsOptions } from "../../mpi/comm/messages.ts";
import { graphTopology, gridTopology } from "../../mpi/comm/topology.ts";
import type { CommunicatorOptions } from "../../mpi/options.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { checkInteger, messageOf } from "../../wire/errors.ts";

export interface CommDescriptor {
  /**
   * Identifies the communicator. All its members have the same name for it, and the world's is 0.
   */
  name: number;
  /** The members' ids, in rank order. */
  members: number[];
  options: CommunicatorOptions;
  grid?: { dims: readonly number[]; periodic: readonly boolean[] };
  /** This rank's edges in a graph, as positions in `members`. */
  graph?: Edges;
}

type Describe = (item: object) => CommDescriptor | undefined;
type Open = (descriptor: CommDescriptor) => Communicator;

const MARKER = "skein.communicator";

/**
 * The extra properties of a grid or a graph. `present` are the ids of the members that are left.
 * A graph has null in the place of each lost neighbour.
 */
export function topologyExtras(
  { grid, graph, members }: CommDescriptor,
  present: readonly number[],
  rank: number,
  comm: () => Communicator,
): object {
  if (grid !== undefined) return gridExtras(grid, rank, present.length, comm);
  if (graph === undefined) return {};
  const rankOf = new Map(present.map((id, rank) => [id, rank]));
  const [sources, destinations] = [graph.sources, graph.destinations].map((ranks) =>
    ranks.map((old) => old === null ? null : rankOf.get(members[old]) ?? null)
  );
  return neighbourExtras(graphTopology({ sources, destinations }, present.length), comm);
}

function neighbourExtras(topology: Topology, comm: () => Communicator): object {
  return {
    sources: topology.sources,
    destinations: topology.destinations,
    neighbourAllgather: (data: unknown, options?: PartsOptions) =>
      comm().withNeighbours("neighbourAllgather", topology, data, options),
    neighbourAlltoall: (parts: unknown, options?: PartsOptions) =>
      comm().withNeighbours("neighbourAlltoall", topology, parts, options),
  };
}

/** A grid that has lost ranks gets new extents. */
function gridExtras(
  original: NonNullable<CommDescriptor["grid"]>,
  rank: number,
  size: number,
  comm: () => Communicator,
): object {
  const whole = new Grid(original.dims, original.periodic);
  const open = original.dims.map((extent) => extent === 1 ? 1 : 0);
  const grid = whole.size === size ? whole : Grid.of({ ...original, dims: open }, size);
  const coords = grid.coordsOf(rank);
  return {
    ...neighbourExtras(gridTopology(grid, coords), comm),
    dims: grid.dims,
    periodic: grid.periodic,
    coords,
    coordsOf: (rank: number) => grid.coordsOf(checkInteger("A rank", rank, 0, size - 1)),
    rankOf: (coords: number[]) => grid.rankOf(coords),
    shift: (dimension: number, by?: number) => grid.shift(coords, dimension, by),
    sub(): never {
      throw new TypeError("Cannot take a sub-grid of a grid from setup here: do it in setup");
    },
  };
}

/** Encodes what `setup` returned, with a descriptor in place of each communicator. */
export function packSetup(value: unknown, descriptorOf: Describe): Uint8Array {
  try {
    return toBytes(replace(value, (item) => {
      const descriptor = descriptorOf(item);
      return descriptor && { [MARKER]: descriptor };
    }));
  } catch (error) {
    throw new TypeError(`What setup returns must be data and communicators. ${messageOf(error)}`);
  }
}

/** Decodes what `packSetup` made, and opens a communicator for each descriptor. */
export function unpackSetup(bytes: Uint8Array, open: Open): unknown {
  const swap = (item: object) => MARKER in item ? open(item[MARKER] as CommDescriptor) : undefined;
  return replace(fromBytes(bytes), swap);
}

/** Copies `root` deeply. Where `swap` returns something for an object, that takes its place. */
function replace(root: unknown, swap: (item: object) => unknown): unknown {
  const seen = new Map<object, unknown>();
  const visit = (item: unknown): unknown => {
    if (typeof item !== "object" || item === null) return item;
    if (seen.has(item)) return seen.get(item);
    const swapped = swap(item);
    const copy = swapped ?? emptyCopy(item);
    seen.set(item, copy);
    if (swapped !== undefined || copy === item) return copy;
    if (item instanceof Map) {
      item.forEach((value, key) => (copy as typeof item).set(key, visit(value)));
    } else if (item instanceof Set) {
      item.forEach((value) => (copy as typeof item).add(visit(value)));
    } else for (const [key, value] of Object.entries(item)) Reflect.set(copy, key, visit(value));
    return copy;
  };
  return visit(root);
}

/** An empty container of the same kind as `item`, or `item` itself if it is not a container. */
function emptyCopy(item: object): object {
  if (item instanceof Map) return new Map();
  if (item instanceof Set) return new Set();
  if (Array.isArray(item)) return item.slice();
  return Object.prototype.toString.call(item) === "[object Object]" ? { ...item } : item;
}
