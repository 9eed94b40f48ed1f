/** Grids and graphs. Ranks keep their order, whatever `reorder` allows. */
import type { Topology as Neighbours } from "../../../collectives/neighbours.ts";
import { Grid } from "../../../mpi/comm/grid.ts";
import { graphTopology, gridTopology } from "../../../mpi/comm/topology.ts";
import { messageOf } from "../../../wire/errors.ts";
import { type Binding, type Calls, type Steps } from "../binding.ts";
import { collectively } from "../collective_count.ts";
import { ERR, MPI } from "../constants.ts";
import { checkCount, checkRank, MpiError } from "../errors.ts";
import type { Comm, Edge, Topology } from "../state.ts";
import { derive } from "./communicators.ts";
import { checkInfo } from "./info.ts";

type Graph = Topology & { kind: typeof MPI.GRAPH };

const KIND_NAMES = {
  [MPI.CART]: "a grid",
  [MPI.GRAPH]: "a graph",
  [MPI.DIST_GRAPH]: "a distributed graph",
};

function topologyOf<Kind extends Topology["kind"]>(
  comm: Comm,
  kind: Kind,
): Topology & { kind: Kind } {
  if (comm.topology?.kind === kind) return comm.topology as Topology & { kind: Kind };
  throw new MpiError(ERR.TOPOLOGY, `the communicator is not ${KIND_NAMES[kind]}`);
}

function gridOf(comm: Comm): Grid {
  const { dims, periodic } = topologyOf(comm, MPI.CART);
  return new Grid(dims, periodic);
}

function edgesFrom({ index, edges }: Graph, rank: number): number[] {
  return edges.slice(index[checkRank(rank, index.length) - 1] ?? 0, index[rank]);
}

/** The caller's edges, for the neighbour collectives. */
export function neighboursOf(comm: Comm): Neighbours {
  const { topology, link: { rank, size } } = comm;
  if (topology === undefined) throw new MpiError(ERR.TOPOLOGY, "the communicator has no topology");
  if (topology.kind === MPI.CART) return gridTopology(gridOf(comm), gridOf(comm).coordsOf(rank));
  const [sources, destinations] = topology.kind === MPI.GRAPH
    ? [edgesFrom(topology, rank), edgesFrom(topology, rank)]
    : [topology.sources, topology.destinations]
      .map((edges) => edges.map((edge) => edge.rank === MPI.PROC_NULL ? null : edge.rank));
  return graphTopology({ sources, destinations }, size);
}

function readGrid(
  { memory }: Binding,
  comm: Comm,
  count: number,
  dims: number,
  periods: number,
): Grid {
  if (count < 0) throw new MpiError(ERR.DIMS, `the grid has ${count} dimensions`);
  const grid = new Grid(memory.ints(dims, count), memory.ints(periods, count).map(Boolean));
  if (grid.dims.every((extent) => extent > 0) && grid.size <= comm.group.length) return grid;
  const text = `a grid of ${grid.dims.join(" × ")} cannot be made of ${comm.group.length} ranks`;
  throw new MpiError(ERR.DIMS, text);
}

function readGraph(
  { memory }: Binding,
  comm: Comm,
  count: number,
  ends: number,
  array: number,
): Graph {
  if (count < 0 || count > comm.group.length) {
    throw new MpiError(ERR.ARG, `${count} nodes cannot be made of ${comm.group.length} ranks`);
  }
  const index = memory.ints(ends, count);
  if (index.some((end, at) => end < (index[at - 1] ?? 0))) {
    throw new MpiError(ERR.ARG, "the index must not decrease");
  }
  const edges = memory.ints(array, index.at(-1) ?? 0).map((rank) => checkRank(rank, count));
  return { kind: MPI.GRAPH, index, edges };
}

function readEdges(
  { memory }: Binding,
  comm: Comm,
  count: number,
  ranks: number,
  weights: number,
): Edge[] {
  const given = weights === MPI.UNWEIGHTED ? undefined : memory.ints(weights, checkCount(count));
  return memory.ints(ranks, checkCount(count)).map((rank, at) => ({
    rank: rank === MPI.PROC_NULL ? rank : checkRank(rank, comm.group.length),
    weight: given?.[at] ?? 1,
  }));
}

function writeEdges(
  { memory }: Binding,
  edges: Edge[],
  room: number,
  ranks: number,
  weights?: number,
): void {
  const shown = edges.slice(0, checkCount(room));
  memory.setInts(ranks, shown.map(({ rank }) => rank));
  if (weights === undefined || weights === MPI.UNWEIGHTED) return;
  memory.setInts(weights, shown.map(({ weight }) => weight));
}

/** Makes a communicator of the first `size` ranks. */
function layOut(
  mpi: Binding,
  handle: number,
  size: number,
  topology: Topology,
  result: number,
  isRepeatable = true,
): Steps {
  const comm = mpi.intracomm(handle);
  const color = comm.link.rank < size ? 0 : null;
  return derive(mpi, comm, result, () => comm.link.split({ color }), { topology }, isRepeatable);
}

function cartesian({ dims, periodic }: Grid): Topology {
  return { kind: MPI.CART, dims: [...dims], periodic: [...periodic] };
}

export const TOPOLOGIES: Calls = {
  Topo_test: (mpi, comm, result) =>
    mpi.memory.setInt(result, mpi.comm(comm).topology?.kind ?? MPI.UNDEFINED),

  Dims_create({ memory }, size, count, pointer) {
    const dims = memory.ints(pointer, checkCount(count));
    let grid: Grid;
    try {
      grid = Grid.of({ dims }, size);
    } catch (error) {
      throw new MpiError(ERR.DIMS, messageOf(error));
    }
    if (grid.size !== size) {
      throw new MpiError(ERR.DIMS, `a grid of ${dims.join(" × ")} does not have ${size} ranks`);
    }
    memory.setInts(pointer, grid.dims);
  },

  Cart_create(mpi, comm, count, dims, periods, _reorder, result) {
    const grid = readGrid(mpi, mpi.intracomm(comm), count, dims, periods);
    return layOut(mpi, comm, grid.size, cartesian(grid), result);
  },

  Cart_map(mpi, handle, count, dims, periods, result) {
    const comm = mpi.intracomm(handle);
    const { size } = readGrid(mpi, comm, count, dims, periods);
    mpi.memory.setInt(result, comm.link.rank < size ? comm.link.rank : MPI.UNDEFINED);
  },

  Cart_sub(mpi, handle, pointer, result) {
    const comm = mpi.intracomm(handle);
    const grid = gridOf(comm);
    const kept = mpi.memory.ints(pointer, grid.dims.length).map(Boolean);
    const corner = grid.coordsOf(comm.link.rank).map((coord, at) => kept[at] ? 0 : coord);
    const make = () => comm.link.split({ color: grid.rankOf(corner) });
    return derive(mpi, comm, result, make, { topology: cartesian(grid.keep(kept)) });
  },

  Cartdim_get: (mpi, comm, result) => mpi.memory.setInt(result, gridOf(mpi.comm(comm)).dims.length),

  Cart_get(mpi, handle, room, ...results) {
    const comm = mpi.comm(handle);
    const grid = gridOf(comm);
    const lists = [grid.dims, grid.periodic, grid.coordsOf(comm.link.rank)];
    lists.forEach((list, at) => mpi.memory.setInts(results[at], list.slice(0, checkCount(room))));
  },

  Cart_rank(mpi, comm, pointer, result) {
    const grid = gridOf(mpi.comm(comm));
    const coords = mpi.memory.ints(pointer, grid.dims.length);
    const rank = grid.rankOf(coords);
    if (rank === null) throw new MpiError(ERR.ARG, `(${coords.join(", ")}) is not on the grid`);
    mpi.memory.setInt(result, rank);
  },

  Cart_coords(mpi, comm, rank, room, result) {
    const grid = gridOf(mpi.comm(comm));
    mpi.memory.setInts(
      result,
      grid.coordsOf(checkRank(rank, grid.size)).slice(0, checkCount(room)),
    );
  },

  Cart_shift(mpi, handle, dimension, steps, sourceResult, destResult) {
    const comm = mpi.comm(handle);
    const grid = gridOf(comm);
    if (dimension < 0 || dimension >= grid.dims.length) {
      throw new MpiError(ERR.DIMS, `the grid has no dimension ${dimension}`);
    }
    const { source, dest } = grid.shift(grid.coordsOf(comm.link.rank), dimension, steps);
    mpi.memory.setInt(sourceResult, source ?? MPI.PROC_NULL);
    mpi.memory.setInt(destResult, dest ?? MPI.PROC_NULL);
  },

  Graph_create(mpi, comm, count, index, edges, _reorder, result) {
    return layOut(
      mpi,
      comm,
      count,
      readGraph(mpi, mpi.intracomm(comm), count, index, edges),
      result,
    );
  },

  Graph_map(mpi, handle, count, index, edges, result) {
    const comm = mpi.intracomm(handle);
    readGraph(mpi, comm, count, index, edges);
    mpi.memory.setInt(result, comm.link.rank < count ? comm.link.rank : MPI.UNDEFINED);
  },

  Graphdims_get(mpi, comm, nodeCount, edgeCount) {
    const { index, edges } = topologyOf(mpi.comm(comm), MPI.GRAPH);
    mpi.memory.setInt(nodeCount, index.length);
    mpi.memory.setInt(edgeCount, edges.length);
  },

  Graph_get(mpi, comm, indexRoom, edgeRoom, indexResult, edgeResult) {
    const { index, edges } = topologyOf(mpi.comm(comm), MPI.GRAPH);
    mpi.memory.setInts(indexResult, index.slice(0, checkCount(indexRoom)));
    mpi.memory.setInts(edgeResult, edges.slice(0, checkCount(edgeRoom)));
  },

  Graph_neighbors_count(mpi, comm, rank, result) {
    mpi.memory.setInt(result, edgesFrom(topologyOf(mpi.comm(comm), MPI.GRAPH), rank).length);
  },

  Graph_neighbors(mpi, comm, rank, room, result) {
    const ranks = edgesFrom(topologyOf(mpi.comm(comm), MPI.GRAPH), rank);
    mpi.memory.setInts(result, ranks.slice(0, checkCount(room)));
  },

  Dist_graph_create_adjacent(mpi, handle, inDegree, from, inWeights, outDegree, ...rest) {
    const [to, outWeights, info, _reorder, result] = rest;
    const comm = mpi.intracomm(handle);
    checkInfo(mpi, info);
    const sources = readEdges(mpi, comm, inDegree, from, inWeights);
    const destinations = readEdges(mpi, comm, outDegree, to, outWeights);
    const isWeighted = inWeights !== MPI.UNWEIGHTED;
    const topology: Topology = { kind: MPI.DIST_GRAPH, sources, destinations, isWeighted };
    return layOut(mpi, handle, comm.group.length, topology, result);
  },

  /** Any rank may name any edge, so each is sent to the ranks at its two ends. */
  *Dist_graph_create(mpi, handle, count, from, degreeArray, to, weights, info, _reorder, result) {
    const comm = mpi.intracomm(handle);
    const size = comm.group.length;
    checkInfo(mpi, info);
    const degrees = mpi.memory.ints(degreeArray, checkCount(count));
    const starts = mpi.memory.ints(from, count)
      .flatMap((rank, at) => Array<number>(checkCount(degrees[at])).fill(checkRank(rank, size)));
    const parts = comm.group.map(() => ({ sources: [] as Edge[], destinations: [] as Edge[] }));
    for (
      const [at, { rank, weight }] of readEdges(mpi, comm, starts.length, to, weights).entries()
    ) {
      parts[starts[at]].destinations.push({ rank, weight });
      parts[checkRank(rank, size)].sources.push({ rank: starts[at], weight });
    }
    const own = yield* collectively(mpi, comm, comm.link.alltoall(parts));
    const topology: Topology = {
      kind: MPI.DIST_GRAPH,
      sources: own.flatMap((part) => part.sources),
      destinations: own.flatMap((part) => part.destinations),
      isWeighted: weights !== MPI.UNWEIGHTED,
    };
    yield* layOut(mpi, handle, size, topology, result, false);
  },

  Dist_graph_neighbors_count(mpi, comm, inDegree, outDegree, flag) {
    const { sources, destinations, isWeighted } = topologyOf(mpi.comm(comm), MPI.DIST_GRAPH);
    mpi.memory.setInt(inDegree, sources.length);
    mpi.memory.setInt(outDegree, destinations.length);
    mpi.memory.setInt(flag, isWeighted);
  },

  Dist_graph_neighbors(mpi, comm, inRoom, from, inWeights, outRoom, to, outWeights) {
    const { sources, destinations, isWeighted } = topologyOf(mpi.comm(comm), MPI.DIST_GRAPH);
    writeEdges(mpi, sources, inRoom, from, isWeighted ? inWeights : undefined);
    writeEdges(mpi, destinations, outRoom, to, isWeighted ? outWeights : undefined);
  },
};
