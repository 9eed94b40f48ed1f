import { bcast } from "../../collectives/broadcast.ts";
import { barrier, checkSame, type Exchange } from "../../collectives/exchange.ts";
import type { Place } from "../../collectives/layout.ts";
import { allgather, alltoall, gather, scatter } from "../../collectives/movement.ts";
import { type Operator, reducerFor } from "../../collectives/operators.ts";
import { allreduce, exscan, reduce, reduceScatter, scan } from "../../collectives/reductions.ts";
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

  /** Where a rank runs. Equal numbers mean the same node, host or zone. */
  placeOf(rank: number): Omit<Place, "cores"> {
    const actor = this.state.actorOf(this.state.checkRank("locate", rank));
    const { node, host, zone } = this.state.table.placeOf(actor);
    return { node, host, zone };
  }

  /** Resolves once every rank has called it. */
  barrier(): Promise<void> {
    return this.#collectives.run("barrier", barrier);
  }

  /** Gives every rank the root's `data`. The other ranks' `data` is ignored. */
  bcast<T>(data: T | undefined, options: RootOptions = {}): Promise<T> {
    return this.#rooted("bcast", options, (exchange, root) => bcast(exchange, data, root));
  }

  /** Combines all ranks' `data` at the root. The others get undefined. */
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
   * Combines all ranks' `data`, and gives every rank the same bits. `into`, which may be `data`
   * itself, takes the result when that is a typed array.
   *
   * ```ts
   * const total = await world.allreduce(world.rank, "sum");
   * ```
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

  /** Gives the root every rank's `data`, in rank order. The others get undefined. */
  gather<T>(data: T, options: RootOptions = {}): Promise<T[] | undefined> {
    return this.#rooted("gather", options, async (exchange, root) => {
      const values = await gather(exchange, data, root);
      return values && this.#byRank(exchange, values);
    });
  }

  /** Gives every rank every rank's `data`, in rank order. */
  allgather<T>(data: T): Promise<T[]> {
    const run = async (exchange: Exchange): Promise<T[]> =>
      this.#byRank(exchange, await allgather(exchange, data));
    return this.#collectives.run("allgather", run);
  }

  /** Gives rank i the root's `parts[i]`. The other ranks' `parts` is ignored. */
  scatter<T>(parts: readonly T[] | undefined, options: RootOptions = {}): Promise<T> {
    return this.#rooted("scatter", options, (exchange, root) => {
      const values = exchange.me === root ? this.#byMember("scatter", exchange, parts) : [];
      return scatter(exchange, values, root);
    });
  }

  /** Sends `parts[i]` to rank i, and resolves to what each rank sent to this one. */
  alltoall<T>(parts: readonly T[]): Promise<T[]> {
    const run = async (exchange: Exchange): Promise<T[]> =>
      this.#byRank(exchange, await alltoall(exchange, this.#byMember("alltoall", exchange, parts)));
    return this.#collectives.run("alltoall", run);
  }

  /** Gives rank i the reduction of all ranks' `parts[i]`. */
  reduceScatter<T>(parts: readonly T[], op: Operator<Widen<T>>): Promise<Widen<T>> {
    return this.#collectives.reduction("reduceScatter", op, undefined, (exchange) => {
      const values = this.#byMember("reduceScatter", exchange, parts);
      const reducers = values.map((value) => reducerFor(op, value));
      return reduceScatter(exchange, values, reducers[exchange.me]);
    });
  }

  /** The reduction of the `data` of ranks 0 to this one. */
  scan<T>(data: T, op: Operator<Widen<T>>): Promise<Widen<T>> {
    const run: Algorithm<unknown> = (all) => scan(all, data, reducerFor(op, data));
    return this.#collectives.reduction("scan", op, data, run);
  }

  /** The reduction of the `data` of the ranks before this one. The first gets undefined. */
  exscan<T>(data: T, op: Operator<Widen<T>>): Promise<Widen<T> | undefined> {
    const run: Algorithm<unknown> = (all) => exscan(all, data, reducerFor(op, data));
    return this.#collectives.reduction("exscan", op, data, run);
  }

  /** The same ranks with a separate space of messages, as a library should use. Collective. */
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

  /** One communicator for each node, host or zone. Collective. */
  splitBy(level: "node" | "host" | "zone"): Promise<Communicator> {
    return this.createWith("split", async (exchange) => {
      checkChoice("The level", level, ["node", "host", "zone"]);
      const color = this.state.table.placeOf(this.state.actor.id)[level];
      return wrap((await splitState(this.state, exchange, color))!);
    });
  }

  /** A communicator of the group's ranks, and null for the rest. Collective over this one. */
  create(group: Group): Promise<Communicator | null> {
    return this.createWith("create", async (exchange) => {
      const child = await createState(this.state, exchange, group);
      return child && wrap(child);
    });
  }

  /**
   * A communicator of the group's ranks, made without any message, so that no failure can disturb
   * it. Each of them calls this, with a `tag` that it has not used with this group before. Without
   * a tag, all ranks of this communicator must make all such calls, in one order.
   */
  createGroup(group: Group, options: CreateGroupOptions = {}): Communicator {
    return wrap(localGroupState(this.state, group, options, () => this.#untagged++));
  }

  /** Lays the ranks on a grid, in row-major order. Ranks beyond it get null. Collective. */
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

  /** Ends the whole job, with this exit status (default 1). */
  abort(exitCode = 1): Promise<never> {
    return this.state.self.checked(() => {
      this.state.self.io.abort(checkInteger("An exit code", exitCode, 0, 255));
      return never();
    });
  }

  /**
   * Acknowledges the first `count` entries of `getFailed` (default all), which quiets wildcard
   * receives and `agree`. Returns how many are acknowledged.
   */
  ackFailed(count?: number): number {
    return this.state.acknowledge(count);
  }

  /**
   * Gives every survivor the AND of all flags, also on a revoked communicator. If a rank died
   * without contributing and some survivor had not acknowledged that, all raise `ProcFailedError`.
   */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    return this.#agreement.agree(flag);
  }

  /** Agrees on the dead and turns them into blanks, keeping all ranks' numbers. Returns them. */
  validate(): Promise<number[]> {
    return this.#agreement.begin("validate", () => this.#collectives.validate());
  }

  /**
   * A new communicator of the survivors in their old order, the same on all of them. It works on
   * a revoked communicator, and through further deaths.
   *
   * ```ts
   * comm.revoke();
   * comm = await comm.shrink();
   * ```
   */
  shrink(): Promise<Communicator> {
    return this.#agreement.begin("shrink", async () => {
      const { self, table, settings } = this.state;
      const { survivors, context, origin } = await this.#agreement.agreeOnSurvivors("shrink");
      return wrap(new CommState(self, table.with(survivors), context, settings), origin);
    });
  }

  /**
   * A new communicator of the same size and order, with a new rank in the place of each dead one.
   * A new rank runs the program from its start, with this communicator as its world. Like `shrink`,
   * it works on a revoked communicator and through further deaths.
   */
  rebuild(options: RebuildOptions = {}): Promise<Communicator> {
    return this.#agreement.begin("rebuild", async () => {
      const { channel: state, origin } = await rebuild(this.state, this.#agreement, options);
      return wrap(state, origin);
    });
  }

  /**
   * A new communicator of these ranks and, after them, the spares that are waiting, but at most
   * `max`. A spare runs the program from its start, with this communicator as its world. Collective.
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
   */
  spawn(module: string | URL, options: SpawnOptions): Promise<Intercommunicator> {
    return toIntercommunicator(spawn(this.#collectives, module, options));
  }

  /** A name by which other ranks, also of another job, can `connect`. It is a secret. Local. */
  openPort(): Promise<string> {
    return quietly(ask(this.state.self, { type: "openPort" }));
  }

  /** Makes those who wait at a port of this job raise. A port also closes when its opener ends. */
  closePort(port: string): Promise<void> {
    return quietly(ask(this.state.self, { type: "closePort", port: String(port) }));
  }

  /** Waits for one `connect` to the root's port. Collective, with one outcome on all ranks. */
  accept(port: string | undefined, options: PortOptions = {}): Promise<Intercommunicator> {
    return toIntercommunicator(rendezvous(this.#collectives, "accept", port, options));
  }

  /** Waits for an `accept` at the root's port. Collective, with one outcome on all ranks. */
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
   */
  createWindow<T extends TypedArray>(type: WindowType<T>, length: number): Promise<Window<T>> {
    return Window.create(this.#collectives, type, length);
  }

  /** Opens a file that all ranks can reach. Collective, with one outcome on all ranks. */
  openFile(path: string, options: FileOptions = {}): Promise<SharedFile> {
    return SharedFile.open(this.#collectives, path, options);
  }

  /** @internal */
  protected createWith<T extends Communicator | null>(
    name: CallName,
    algorithm: Algorithm<T>,
  ): Promise<T> {
    const undo = (created: T): void => created?.free();
    return this.#collectives.run(name, async (exchange) => {
      this.state.self.checkCommLimit();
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

/** The name under which `program/rank` constructs a world. */
export const Communicator = PlainCommunicator;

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

  /** A rank's place on the grid. */
  coordsOf(rank: number): number[] {
    return this.#grid.coordsOf(this.state.checkRank("locate", rank));
  }

  /** The rank at a place, or null beyond an edge that does not wrap. */
  rankOf(coords: readonly number[]): number | null {
    return this.#grid.rankOf(coords);
  }

  /**
   * The ranks `by` steps behind and ahead in a dimension, with null beyond an edge.
   *
   * ```ts
   * const { data } = await grid.sendrecv(lastRow, grid.shift(0));
   * ```
   */
  shift(dimension: number, by = 1): Neighbours {
    return this.#grid.shift(this.coords, dimension, by);
  }

  /** The grid, of the dimensions that are kept, in which the caller lies. Collective. */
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
