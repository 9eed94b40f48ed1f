/** The communicator as a program has it, with the calls that make other objects from it. */
import { checkSame } from "../../collectives/exchange.ts";
import type { Place } from "../../collectives/layout.ts";
import { checkEdges, type Topology } from "../../collectives/neighbours.ts";
import type { CallName } from "../../collectives/stamp.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { checkChoice } from "../../wire/errors.ts";
import type { Roster } from "../../wire/messages.ts";
import { type FileOptions, SharedFile } from "../io/file.ts";
import { checkKeys, type CommunicatorOptions, OPTION_NAMES, withDefaults } from "../options.ts";
import { Window, type WindowType } from "../rma/window.ts";
import type { Algorithm } from "../state/collective_runner.ts";
import type { CommState } from "../state/comm_state.ts";
import { DynamicCalls } from "./dynamic_calls.ts";
import { type CartesianOptions, Grid, type Neighbours } from "./grid.ts";
import { Group } from "./group.ts";
import type { PartsOptions } from "./messages.ts";
import { type CreateGroupOptions, createState, localGroupState, splitState } from "./subgroups.ts";
import { type GraphOptions, graphTopology, gridTopology } from "./topology.ts";

/**
 * A group of ranks with a space of messages of its own. A program is given the world, and makes
 * other communicators from it.
 *
 * This is the public part of `PlainCommunicator`, where each method is documented. The communicator
 * that `resilient` uses for message logging implements it too.
 */
export interface Communicator extends Pick<PlainCommunicator, keyof PlainCommunicator> {}

/**
 * The communicator that sends straight through the rank's mailbox. Each of its base classes has
 * one kind of call: `PointToPoint`, `CollectiveCalls`, `FailureCalls` and `DynamicCalls`.
 *
 * A call that returns a promise reports every error by rejecting. Beside the errors that it lists,
 * a collective can reject with:
 *
 * - `ProcFailedError` if a member is dead, or `RankExitedError` if one has already returned;
 * - `RevokedError` after `revoke`, or the code `FREED` after `free`;
 * - `NoQuorumError` or `ExpelledError` in a network partition;
 * - the code `MISMATCH` if the ranks made different calls, or `COLLECTIVE_FAILED` if the call threw
 *   on another rank.
 *
 * These are called "the errors of a collective" below.
 */
export class PlainCommunicator extends DynamicCalls<Communicator> {
  #untagged = 0;

  /** The ranks of this communicator. */
  get group(): Group {
    return new Group(this.state.table, this.state.actor.id);
  }

  /**
   * Where a rank runs. Equal numbers mean the same node, host or zone.
   *
   * @throws {RangeError} If there is no such rank.
   */
  placeOf(rank: number): Omit<Place, "cores"> {
    const actor = this.state.actorOf(this.state.checkRank("locate", rank));
    const { node, host, zone } = this.state.table.placeOf(actor);
    return { node, host, zone };
  }

  /**
   * The same ranks with a separate space of messages, as a library should use. Collective.
   *
   * @param options Those that should differ from this communicator's. All ranks give the same.
   * @throws The errors of a collective, or `RangeError` if this rank has too many communicators.
   */
  dup(options: CommunicatorOptions = {}): Promise<Communicator> {
    return this.createWith("dup", async (exchange) => {
      checkKeys("dup", options, OPTION_NAMES);
      const settings = withDefaults(options, this.state.settings);
      await checkSame(exchange, "dup", settings);
      return wrap(this.state.duplicate(exchange, settings));
    });
  }

  /**
   * One communicator for each `color`, ordered by `key` and then by rank. A rank whose color is
   * null gets null. Collective.
   *
   * @param options `color` is an integer or null. `key` is a number, and defaults to 0.
   * @throws As `dup`, or `TypeError` or `RangeError` for an invalid color or key.
   */
  split(options: { color: number; key?: number }): Promise<Communicator>;
  split(options: { color: number | null; key?: number }): Promise<Communicator | null>;
  split(options: { color: number | null; key?: number }): Promise<Communicator | null> {
    return this.createWith("split", async (exchange) => {
      checkKeys("split", options, ["color", "key"]);
      const child = await splitState(this.state, exchange, options.color, options.key);
      return child && wrap(child);
    });
  }

  /**
   * One communicator for each node, host or zone. Collective.
   *
   * @param level What the ranks of each new communicator have in common.
   * @throws As `dup`.
   */
  splitBy(level: "node" | "host" | "zone"): Promise<Communicator> {
    return this.createWith("split", async (exchange) => {
      checkChoice("The level", level, ["node", "host", "zone"]);
      const color = this.state.table.placeOf(this.state.actor.id)[level];
      return wrap((await splitState(this.state, exchange, color))!);
    });
  }

  /**
   * A communicator of the group's ranks, and null for the rest. Collective over this one.
   *
   * @param group A subset of this communicator. Ranks may give different, disjoint groups.
   * @throws As `dup`, or the code `MISMATCH` if a rank of the group gave another group.
   */
  create(group: Group): Promise<Communicator | null> {
    return this.createWith("create", async (exchange) => {
      const child = await createState(this.state, exchange, group);
      return child && wrap(child);
    });
  }

  /**
   * Makes a communicator of the group's ranks without sending any message, so that no failure can
   * disturb it. Only the ranks of the group call it.
   *
   * @param group A subset of this communicator that includes the caller.
   * @param options The new communicator's options, and a `tag` that has not been used with this
   *   group before. Without a tag, all ranks of this communicator must make all such calls, in the
   *   same order.
   * @throws {RangeError} If the group is invalid, the tag has been used, or this rank has too many
   *   communicators.
   */
  createGroup(group: Group, options: CreateGroupOptions = {}): Communicator {
    return wrap(localGroupState(this.state, group, options, () => this.#untagged++));
  }

  /**
   * Lays the ranks on a grid, in row-major order. Ranks beyond it get null. Collective.
   *
   * @param options The grid's `dims`, and which of them are `periodic`.
   * @throws As `dup`, or `RangeError` if the ranks cannot be laid on such a grid.
   */
  cartesian(options: CartesianOptions): Promise<CartesianCommunicator | null> {
    return this.createWith("cartesian", async (exchange) => {
      checkKeys("cartesian", options, ["dims", "periodic"]);
      const actors = exchange.layout.ranks.map((rank) => this.state.actorOf(rank));
      const grid = Grid.of(options, actors.length);
      await checkSame(exchange, "cartesian", [grid.dims, grid.periodic]);
      if (exchange.me >= grid.size) return null;
      const child = this.state.child(exchange, actors.slice(0, grid.size));
      return new CartesianCommunicator(child, grid);
    });
  }

  /**
   * The same ranks, joined by directed edges along which the neighbour collectives send. Each rank
   * names only its own edges. Collective.
   *
   * ```ts
   * const ring = await world.graph({ sources: [left], destinations: [right] });
   * ```
   *
   * @param options The `sources` that this rank receives from, and the `destinations` it sends to.
   * @throws As `dup`, or the code `MISMATCH` on all ranks if only one end of an edge has named it.
   */
  graph(options: GraphOptions): Promise<GraphCommunicator> {
    return this.createWith("graph", async (exchange) => {
      const topology = graphTopology(options, this.size);
      await checkEdges(exchange, topology);
      return new GraphCommunicator(this.state.duplicate(exchange), topology);
    });
  }

  /**
   * Gives each rank a zeroed array of its own `length` that the others can read and write without
   * its help. Collective, with one outcome on all ranks.
   *
   * ```ts
   * const window = await world.createWindow(Float64Array, 1000);
   * ```
   *
   * @param type A typed array's constructor, the same on all ranks.
   * @param length The number of elements at this rank.
   * @throws The errors of a collective, or `TypeError` or `RangeError` for an invalid argument.
   */
  createWindow<T extends TypedArray>(type: WindowType<T>, length: number): Promise<Window<T>> {
    return Window.create(this.collectives, type, length);
  }

  /**
   * Opens a file that all ranks can reach. Collective, with one outcome on all ranks.
   *
   * @param options The `mode`, the same on all ranks. Default `"read"`.
   * @throws The errors of a collective, or the code `IO` if the file cannot be opened.
   */
  openFile(path: string, options: FileOptions = {}): Promise<SharedFile> {
    return SharedFile.open(this.collectives, path, options);
  }

  /**
   * Runs a collective that makes a communicator. Unless `uniform` is `"local"`, it succeeds on all
   * ranks or on none.
   * @internal
   */
  protected createWith<T extends Communicator | null>(
    name: CallName,
    algorithm: Algorithm<T>,
  ): Promise<T> {
    const undo = (created: T): void => created?.free();
    return this.collectives.run(name, async (exchange) => {
      this.state.caller.checkCommLimit();
      return await algorithm(exchange);
    }, this.state.settings.uniform === "local" ? undefined : undo);
  }

  /** @internal */
  protected wrap(state: CommState, origin?: Roster["origin"]): Communicator {
    return wrap(state, origin);
  }
}

/** A communicator in which each rank has neighbours. */
export class GraphCommunicator extends PlainCommunicator {
  /** The ranks that the caller receives from in a neighbour collective. Null is no rank. */
  readonly sources: readonly (number | null)[];
  /** The ranks that the caller sends to. */
  readonly destinations: readonly (number | null)[];
  readonly #topology: Topology;

  /** @internal */
  constructor(state: CommState, topology: Topology) {
    super(state);
    this.#topology = topology;
    this.sources = topology.sources;
    this.destinations = topology.destinations;
  }

  /**
   * Sends `data` to all `destinations`, and resolves to what each of `sources` sent. A source that
   * is null or a blank gives undefined. Collective.
   *
   * @param options Where to receive the parts (`into`).
   * @throws As `allgather`.
   */
  neighbourAllgather<T>(data: T, options?: PartsOptions<T>): Promise<(T | undefined)[]> {
    return this.withNeighbours("neighbourAllgather", this.#topology, data, options);
  }

  /**
   * Like `neighbourAllgather`, but sends `parts[i]` to `destinations[i]`.
   *
   * ```ts
   * await line.neighbourAlltoall([firstRow, lastRow], { into: [rowAbove, rowBelow] });
   * ```
   *
   * @param options Where to receive the parts (`into`).
   * @throws As `allgather`, or `RangeError` unless there is one part for each destination.
   */
  neighbourAlltoall<T>(parts: readonly T[], options?: PartsOptions<T>): Promise<(T | undefined)[]> {
    return this.withNeighbours("neighbourAlltoall", this.#topology, parts, options);
  }
}

/**
 * A communicator whose ranks lie on a grid. Its `sources` and `destinations` are the same list: for
 * each dimension in turn, the rank behind and the rank ahead, with null beyond an edge.
 */
export class CartesianCommunicator extends GraphCommunicator {
  /** The extent of each dimension. */
  readonly dims: readonly number[];
  /** Whether each dimension wraps round. */
  readonly periodic: readonly boolean[];
  /** The caller's place on the grid. */
  readonly coords: readonly number[];
  readonly #grid: Grid;

  /** @internal */
  constructor(state: CommState, grid: Grid) {
    super(state, gridTopology(grid, grid.coordsOf(state.rank)));
    this.#grid = grid;
    this.dims = Object.freeze(grid.dims);
    this.periodic = Object.freeze(grid.periodic);
    this.coords = Object.freeze(grid.coordsOf(this.rank));
  }

  /**
   * A rank's coordinates on the grid.
   *
   * @throws {RangeError} If there is no such rank.
   */
  coordsOf(rank: number): number[] {
    return this.#grid.coordsOf(this.state.checkRank("locate", rank));
  }

  /**
   * The rank at these coordinates, or null beyond an edge that does not wrap.
   *
   * @throws {RangeError} Unless there is one integer for each dimension.
   */
  rankOf(coords: readonly number[]): number | null {
    return this.#grid.rankOf(coords);
  }

  /**
   * The ranks `by` steps behind and ahead in a dimension, with null beyond an edge.
   *
   * ```ts
   * const { data } = await grid.sendrecv(lastRow, grid.shift(0));
   * ```
   *
   * @param dimension Counted from 0.
   * @param by Default 1. It may be negative.
   * @throws {RangeError} If there is no such dimension.
   */
  shift(dimension: number, by = 1): Neighbours {
    return this.#grid.shift(this.coords, dimension, by);
  }

  /**
   * Cuts the grid into grids of fewer dimensions, and gives the one that holds the caller.
   * Collective.
   *
   * @param keep For each dimension, whether the new grids have it.
   * @throws As `dup`, or `RangeError` if the grid has blanks.
   */
  sub(keep: readonly boolean[]): Promise<CartesianCommunicator> {
    return this.createWith("cartesian", async (exchange) => {
      const grid = this.#grid.keep(keep);
      const { table, blanks } = this.state;
      if (blanks.size > 0) throw new RangeError("Cannot take a sub-grid of a grid that has blanks");
      await checkSame(exchange, "sub", keep);
      const actors = table.actors.filter((_, rank) =>
        this.#grid.coordsOf(rank).every((coord, at) => keep[at] || coord === this.coords[at])
      );
      return new CartesianCommunicator(this.state.child(exchange, actors), grid);
    });
  }
}

function wrap(state: CommState, origin?: Roster["origin"]): Communicator {
  return new PlainCommunicator(state, origin);
}
