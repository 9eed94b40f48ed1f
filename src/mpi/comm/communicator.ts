import { bcast } from "../../collectives/broadcast.ts";
import { barrier, checkSame, type Exchange } from "../../collectives/exchange.ts";
import type { Place } from "../../collectives/layout.ts";
import { allgather, alltoall, gather, scatter } from "../../collectives/movement.ts";
import { type Operator, reducerFor } from "../../collectives/operators.ts";
import { allreduce, exscan, reduce, reduceScatter, scan } from "../../collectives/reductions.ts";
import type { OtherCall } from "../../collectives/sequence.ts";
import { type CallName, stampOf } from "../../collectives/stamp.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { checkChoice, checkInteger } from "../../wire/errors.ts";
import type { Roster } from "../../wire/messages.ts";
import { checkParts, checkResultBuffer, checkRoot } from "../arguments.ts";
import type { PortOptions, RebuildOptions, SpawnOptions } from "../dynamic/options.ts";
import { type GroupPair, grow, rebuild, rendezvous, spawn } from "../dynamic/spawn_connect.ts";
import { ask } from "../dynamic/supervisor_requests.ts";
import { type FileOptions, SharedFile } from "../io/file.ts";
import { checkKeys, type CommunicatorOptions, OPTION_NAMES, withDefaults } from "../options.ts";
import { never, quietly } from "../promises.ts";
import { Window, type WindowType } from "../rma/window.ts";
import { AgreementClient } from "../state/agreement_client.ts";
import type { Algorithm, CollectiveRunner } from "../state/collective_runner.ts";
import { CommState } from "../state/comm_state.ts";
import { GenericIntercommunicator } from "./generic_intercommunicator.ts";
import { type CartesianOptions, Grid, type Neighbours } from "./grid.ts";
import { Group } from "./group.ts";
import { PointToPoint } from "./point_to_point.ts";
import { type CreateGroupOptions, createState, localGroupState, splitState } from "./subgroups.ts";

/** Which rank a collective starts from or ends at. */
export interface RootOptions {
  /** Default 0. */
  root?: number;
}

/** A reduction of `1` is a number, not the literal type 1. */
type Widen<T> = T extends number ? number
  : T extends bigint ? bigint
  : T extends boolean ? boolean
  : T extends string ? string
  : T;

/** What `spawn`, `accept` and `connect` return. */
type Intercommunicator = GenericIntercommunicator<Communicator>;

/**
 * A group of ranks with a space of messages of its own. A program is given the world, and makes
 * other communicators from it.
 *
 * This is the public part of `PlainCommunicator`, where each method is documented. The communicator
 * that `resilient` uses for message logging implements it too.
 */
export interface Communicator extends Pick<PlainCommunicator, keyof PlainCommunicator> {}

/**
 * The communicator that sends straight through the rank's mailbox.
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
export class PlainCommunicator extends PointToPoint {
  readonly #agreement: AgreementClient;
  readonly #collectives: CollectiveRunner;
  #untagged = 0;

  /** @internal */
  constructor(state: CommState, origin?: Roster["origin"]) {
    super(state);
    this.#agreement = new AgreementClient(state, origin);
    this.#collectives = this.#agreement.collectives;
  }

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
   * Resolves once every rank has called it.
   *
   * @throws The errors of a collective.
   */
  barrier(): Promise<void> {
    return this.#collectives.run("barrier", barrier);
  }

  /**
   * Gives every rank the root's `data`. The other ranks' `data` is ignored.
   *
   * @param options The `root`. Default 0.
   * @throws The errors of a collective, or `RangeError` for an invalid root.
   */
  bcast<T>(data: T | undefined, options: RootOptions = {}): Promise<T> {
    return this.#rooted("bcast", options, (exchange, root) => bcast(exchange, data, root));
  }

  /**
   * Combines all ranks' `data` at the root. The others get undefined.
   *
   * @param op The name of an operator, or an associative function that is applied in rank order.
   * @param options The `root`. Default 0.
   * @throws The errors of a collective, or `TypeError` if `op` does not suit `data`.
   */
  reduce<T>(
    data: T,
    op: Operator<Widen<T>>,
    options: RootOptions = {},
  ): Promise<Widen<T> | undefined> {
    const run = (exchange: Exchange, root: number): Promise<unknown> =>
      reduce(exchange, data, reducerFor(op, data), root);
    return this.#rooted("reduce", options, run, op, data);
  }

  /**
   * Combines all ranks' `data`, and gives every rank the same bits.
   *
   * ```ts
   * const total = await world.allreduce(world.rank, "sum");
   * ```
   *
   * @param op As for `reduce`.
   * @param options `into` is a typed array that takes the result. It may be `data` itself.
   * @throws As `reduce`, or `TruncatedError` if `into` is shorter than `data`.
   */
  allreduce<T>(
    data: T,
    op: Operator<Widen<T>>,
    options?: { into?: T & TypedArray },
  ): Promise<Widen<T>> {
    return this.#collectives.reduction("allreduce", op, data, (exchange) => {
      const into = checkResultBuffer(data, options);
      return allreduce(exchange, data, reducerFor(op, data), into);
    });
  }

  /**
   * An `allreduce`, or without `op` a barrier, that is part of the user's call `name`. A mismatch
   * is reported under that name.
   * @internal
   */
  collectiveAs<T = void>(name: CallName, data?: T, op?: Operator<T>): Promise<T> {
    const run = (exchange: Exchange): Promise<unknown> =>
      op ? allreduce(exchange, data, reducerFor(op, data)) : barrier(exchange);
    return this.#collectives.run(name, run) as Promise<T>;
  }

  /**
   * See `CommState.during`.
   * @internal
   */
  during(call: OtherCall, work: Promise<unknown>): void {
    this.state.during(call, work);
  }

  /**
   * Gives the root every rank's `data`, in rank order. The others get undefined.
   *
   * @param options The `root`. Default 0.
   * @throws As `bcast`.
   */
  gather<T>(data: T, options: RootOptions = {}): Promise<T[] | undefined> {
    return this.#rooted("gather", options, async (exchange, root) => {
      const values = await gather(exchange, data, root);
      return values && this.#byRank(exchange, values);
    });
  }

  /**
   * Gives every rank every rank's `data`, in rank order.
   *
   * @throws The errors of a collective.
   */
  allgather<T>(data: T): Promise<T[]> {
    const run = async (exchange: Exchange): Promise<T[]> =>
      this.#byRank(exchange, await allgather(exchange, data));
    return this.#collectives.run("allgather", run);
  }

  /**
   * Gives rank i the root's `parts[i]`. The other ranks' `parts` is ignored.
   *
   * @param options The `root`. Default 0.
   * @throws As `bcast`, or `RangeError` unless the root has one part for each rank.
   */
  scatter<T>(parts: readonly T[] | undefined, options: RootOptions = {}): Promise<T> {
    return this.#rooted("scatter", options, (exchange, root) => {
      const values = exchange.me === root ? this.#byMember("scatter", exchange, parts) : [];
      return scatter(exchange, values, root);
    });
  }

  /**
   * Sends `parts[i]` to rank i, and resolves to what each rank sent to this one.
   *
   * @throws The errors of a collective, or `RangeError` unless there is one part for each rank.
   */
  alltoall<T>(parts: readonly T[]): Promise<T[]> {
    const run = async (exchange: Exchange): Promise<T[]> =>
      this.#byRank(exchange, await alltoall(exchange, this.#byMember("alltoall", exchange, parts)));
    return this.#collectives.run("alltoall", run);
  }

  /**
   * Gives rank i the reduction of all ranks' `parts[i]`.
   *
   * @param op As for `reduce`.
   * @throws As `reduce` and `alltoall`.
   */
  reduceScatter<T>(parts: readonly T[], op: Operator<Widen<T>>): Promise<Widen<T>> {
    return this.#collectives.reduction("reduceScatter", op, undefined, (exchange) => {
      const values = this.#byMember("reduceScatter", exchange, parts);
      const reducers = values.map((value) => reducerFor(op, value));
      return reduceScatter(exchange, values, reducers[exchange.me]);
    });
  }

  /**
   * The reduction of the `data` of ranks 0 to this one.
   *
   * @param op As for `reduce`.
   * @throws As `reduce`.
   */
  scan<T>(data: T, op: Operator<Widen<T>>): Promise<Widen<T>> {
    const run: Algorithm<unknown> = (all) => scan(all, data, reducerFor(op, data));
    return this.#collectives.reduction("scan", op, data, run);
  }

  /**
   * The reduction of the `data` of the ranks before this one. The first gets undefined.
   *
   * @param op As for `reduce`.
   * @throws As `reduce`.
   */
  exscan<T>(data: T, op: Operator<Widen<T>>): Promise<Widen<T> | undefined> {
    const run: Algorithm<unknown> = (all) => exscan(all, data, reducerFor(op, data));
    return this.#collectives.reduction("exscan", op, data, run);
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
   * Ends the whole program. The promise never resolves.
   *
   * @param exitCode From 0 to 255. Default 1.
   * @throws {RangeError} If the exit code is invalid.
   */
  abort(exitCode = 1): Promise<never> {
    return this.state.caller.checked(() => {
      this.state.caller.io.abort(checkInteger("An exit code", exitCode, 0, 255));
      return never();
    });
  }

  /**
   * Acknowledges deaths, so that they no longer make wildcard receives and `agree` raise. Local.
   *
   * @param count How many of the first entries of `getFailed` to acknowledge. Default: all.
   * @returns How many are acknowledged now.
   * @throws {RangeError} If `count` is negative.
   */
  ackFailed(count?: number): number {
    return this.state.acknowledge(count);
  }

  /**
   * Gives every survivor the AND of all flags. It works on a revoked communicator too.
   *
   * @param flag A boolean, or a 32-bit integer for a bitwise AND.
   * @throws {ProcFailedError} On all survivors, if a rank died without contributing and some
   *   survivor had not acknowledged that. The error's `flag` is still the agreed value.
   * @throws {NoQuorumError} On the side of a partition that may not decide.
   */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    return this.#agreement.agree(flag);
  }

  /**
   * Agrees on which ranks are dead, and turns them into blanks: collectives skip them, and sends to
   * them do nothing. All ranks keep their numbers. Collectives that are still pending fail with the
   * code `VALIDATED`. Collective.
   *
   * @returns The dead ranks.
   * @throws {RevokedError | NoQuorumError} If the communicator is revoked, or there is no quorum.
   */
  validate(): Promise<number[]> {
    return this.#agreement.begin("validate", () => this.#collectives.validate());
  }

  /**
   * A new communicator of the survivors in their old order, the same on all of them. It works on a
   * revoked communicator, and through further deaths.
   *
   * ```ts
   * comm.revoke();
   * comm = await comm.shrink();
   * ```
   *
   * @throws {NoQuorumError} On the side of a partition that may not decide.
   */
  shrink(): Promise<Communicator> {
    return this.#agreement.begin("shrink", async () => {
      const { caller, table, settings } = this.state;
      const { survivors, context, origin } = await this.#agreement.agreeOnSurvivors("shrink");
      return wrap(new CommState(caller, table.with(survivors), context, settings), origin);
    });
  }

  /**
   * A new communicator of the same size and order, with a new rank in the place of each dead one. A
   * new rank runs the program from its start, with this communicator as its world. Like `shrink`,
   * it works on a revoked communicator and through further deaths.
   *
   * @param options Whether only spares may be the replacements.
   * @throws As `shrink`, or the code `SPAWN_FAILED` on all ranks if no replacement can be had.
   */
  rebuild(options: RebuildOptions = {}): Promise<Communicator> {
    return this.#agreement.begin("rebuild", async () => {
      const { state, origin } = await rebuild(this.state, this.#agreement, options);
      return wrap(state, origin);
    });
  }

  /**
   * Makes a communicator of these ranks followed by the spares that are waiting. A spare runs the
   * program from its start, with that communicator as its world. Collective.
   *
   * @param options `max` is the most spares to add. Default: all.
   * @throws The errors of a collective, or `RangeError` if this communicator has blanks or spans
   *   two programs.
   */
  grow(options: { max?: number } = {}): Promise<Communicator> {
    return quietly(grow(this.#collectives, options).then(wrap));
  }

  /**
   * Starts a module's default export on new ranks, which have a world of their own and find these
   * in `context.parent`. Collective, with the same arguments and the same outcome on all ranks.
   *
   * ```ts
   * const helpers = await world.spawn(new URL("./helper.ts", import.meta.url), { ranks: 2 });
   * ```
   *
   * @param module A URL or a path on the supervisor's host.
   * @param options How many `ranks` to start, and their `args`.
   * @throws As `grow`, or the code `SPAWN_FAILED` if the ranks cannot be started.
   */
  spawn(module: string | URL, options: SpawnOptions): Promise<Intercommunicator> {
    return toIntercommunicator(spawn(this.#collectives, module, options));
  }

  /**
   * Opens a port, and resolves to the name by which ranks of this program or another can `connect`.
   * Keep the name secret: whoever has it can join the program's network. Local.
   *
   * @throws {NoQuorumError} If a node is unreachable.
   */
  openPort(): Promise<string> {
    return quietly(ask(this.state.caller, { type: "openPort" }));
  }

  /**
   * Closes a port of this program, so that the calls which wait at it raise. A port also closes
   * when the rank that opened it ends.
   *
   * @param port What `openPort` returned.
   * @throws As `openPort`.
   */
  closePort(port: string): Promise<void> {
    return quietly(ask(this.state.caller, { type: "closePort", port: String(port) }));
  }

  /**
   * Waits for one `connect` to the root's port. Collective, with one outcome on all ranks.
   *
   * @param port What `openPort` returned. Only the root's counts.
   * @param options The `root`, and how long to wait.
   * @throws As `grow`, or the code `CONNECT_FAILED` on a timeout or if the other side fails.
   */
  accept(port: string | undefined, options: PortOptions = {}): Promise<Intercommunicator> {
    return toIntercommunicator(rendezvous(this.#collectives, "accept", port, options));
  }

  /**
   * Waits for an `accept` at the root's port. Collective, with one outcome on all ranks.
   *
   * @param port What `openPort` returned in the accepting program. Only the root's counts.
   * @param options The `root`, and how long to wait.
   * @throws As `accept`.
   */
  connect(port: string | undefined, options: PortOptions = {}): Promise<Intercommunicator> {
    return toIntercommunicator(rendezvous(this.#collectives, "connect", port, options));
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
    return Window.create(this.#collectives, type, length);
  }

  /**
   * Opens a file that all ranks can reach. Collective, with one outcome on all ranks.
   *
   * @param options The `mode`, the same on all ranks. Default `"read"`.
   * @throws The errors of a collective, or the code `IO` if the file cannot be opened.
   */
  openFile(path: string, options: FileOptions = {}): Promise<SharedFile> {
    return SharedFile.open(this.#collectives, path, options);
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
    return this.#collectives.run(name, async (exchange) => {
      this.state.caller.checkCommLimit();
      return await algorithm(exchange);
    }, this.state.settings.uniform === "local" ? undefined : undo);
  }

  /** Turns one value for each live member into one for each rank, with undefined for the blanks. */
  #byRank<T>({ layout }: Exchange, values: unknown[]): T[] {
    if (layout.size === this.size) return values as T[];
    return Array.from({ length: this.size }, (_, rank) => values[layout.memberOf(rank) ?? -1] as T);
  }

  /** Checks that there is one part for each rank, and leaves out those of the blanks. */
  #byMember(call: string, { layout }: Exchange, parts: unknown): unknown[] {
    const all = checkParts(call, parts, this.size);
    return layout.ranks.map((rank) => all[rank]);
  }

  /** Runs a collective that has a root. If the root is a blank, the call does nothing. */
  #rooted<T>(
    name: CallName,
    options: RootOptions,
    algorithm: (exchange: Exchange, root: number) => Promise<unknown>,
    op?: unknown,
    data?: unknown,
  ): Promise<T> {
    const root = options?.root ?? 0;
    const stamp = stampOf(name, Number.isInteger(root) && root >= 0 ? root : -1, op, data);
    const run = (exchange: Exchange): Promise<unknown> => {
      const member = exchange.layout.memberOf(checkRoot(name, options, this.size));
      return member === undefined ? Promise.resolve() : algorithm(exchange, member);
    };
    return this.#collectives.run(name, run, undefined, stamp) as Promise<T>;
  }
}

/** A communicator whose ranks lie on a grid. */
export class CartesianCommunicator extends PlainCommunicator {
  /** The extent of each dimension. */
  readonly dims: readonly number[];
  /** Whether each dimension wraps round. */
  readonly periodic: readonly boolean[];
  /** The caller's place on the grid. */
  readonly coords: readonly number[];
  readonly #grid: Grid;

  /** @internal */
  constructor(state: CommState, grid: Grid) {
    super(state);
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

function toIntercommunicator(pending: Promise<GroupPair>): Promise<Intercommunicator> {
  return quietly(pending.then((groups) => new GenericIntercommunicator(groups, wrap)));
}
