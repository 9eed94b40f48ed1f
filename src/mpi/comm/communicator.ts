import { childContext } from "../../collectives/call.ts";
import { checkSame, type Exchange } from "../../collectives/exchange.ts";
import type { Place } from "../../collectives/layout.ts";
import { allgather } from "../../collectives/movement.ts";
import { type CallName, stampOf } from "../../collectives/stamp.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { checkChoice, checkInteger, show, SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext } from "../../wire/ids.ts";
import type { Roster } from "../../wire/messages.ts";
import { AgreementClient } from "../state/agreement_client.ts";
import { CommState } from "../state/comm_state.ts";
import {
  grow,
  meet,
  type PortOptions,
  rebuild,
  type RebuildOptions,
  spawn,
  type SpawnOptions,
} from "../dynamic/spawn_connect.ts";
import { FaultCalls } from "./fault_calls.ts";
import { type FileOptions, SharedFile } from "../io/file.ts";
import { type CartesianOptions, Grid } from "./grid.ts";
import { Group, rollOf } from "./group.ts";
import { type Bridge, Intercommunicator } from "./intercommunicator.ts";
import { checkKeys, type CommunicatorOptions, OPTION_NAMES, withDefaults } from "../options.ts";
import { ask } from "../dynamic/supervisor_requests.ts";
import { quietly } from "../state/rank_state.ts";
import { Window, type WindowType } from "../rma/window.ts";

const MAX_INTEGER = Number.MAX_SAFE_INTEGER;

/**
 * A group of ranks, and a space of messages of its own. A program is given the world, and makes
 * others from it.
 */
export class Communicator extends FaultCalls {
  #untagged = 0;

  /** @internal */
  constructor(channel: CommState, origin?: Roster["origin"]) {
    super(channel, new AgreementClient(channel, origin));
  }

  /** The ranks of this communicator. */
  get group(): Group {
    return new Group(this.channel.roll, this.channel.actor.id);
  }

  /** Where a rank runs. Equal numbers mean the same node, host or zone. */
  placeOf(rank: number): Omit<Place, "cores"> {
    const { channel } = this;
    const actor = channel.actorOf(channel.checkRank("locate", rank));
    const { node, host, zone } = channel.roll.placeOf(actor);
    return { node, host, zone };
  }

  /** The same ranks with a separate space of messages, as a library should use. Collective. */
  dup(options: CommunicatorOptions = {}): Promise<Communicator> {
    return this.creation("dup", async (exchange) => {
      checkKeys("dup", options, OPTION_NAMES);
      const settings = withDefaults(options, this.channel.settings);
      await checkSame(exchange, "dup", settings);
      const { self, roll, blanks } = this.channel;
      const context = childContext(exchange, roll.actors);
      return new Communicator(new CommState(self, roll, context, settings, blanks));
    });
  }

  /**
   * One communicator for each `color`, ordered by `key` and then by rank. A rank whose color is
   * null gets null. Collective.
   */
  split(options: { color: number; key?: number }): Promise<Communicator>;
  split(options: { color: number | null; key?: number }): Promise<Communicator | null>;
  split(options: { color: number | null; key?: number }): Promise<Communicator | null> {
    return this.creation("split", async (exchange) => {
      checkKeys("split", options, ["color", "key"]);
      const { color, key = 0 } = options;
      if (color !== null) {
        checkInteger("A color that is not null", color, -MAX_INTEGER, MAX_INTEGER);
      }
      if (!Number.isFinite(key)) throw new TypeError(`A key must be a number, not ${show(key)}`);
      const actors = await this.#sameColor(exchange, color, key);
      return color === null ? null : new Communicator(this.#child(exchange, actors));
    });
  }

  /** One communicator for each node, host or zone. Collective. */
  splitBy(level: "node" | "host" | "zone"): Promise<Communicator> {
    return this.creation("split", async (exchange) => {
      checkChoice("The level", level, ["node", "host", "zone"]);
      const color = this.channel.roll.placeOf(this.channel.actor.id)[level];
      return new Communicator(this.#child(exchange, await this.#sameColor(exchange, color, 0)));
    });
  }

  /** A communicator of the group's ranks, and null for the rest. Collective over this one. */
  create(group: Group): Promise<Communicator | null> {
    return this.creation("create", async (exchange) => {
      const { actors } = rollOf(group);
      if (actors.some((actor) => this.channel.roll.rankOf(actor) === undefined)) {
        throw new RangeError("Cannot create a communicator with ranks from outside this one");
      }
      const color = group.rank === undefined
        ? null
        : actors.reduce((hash, actor) => deriveContext(hash, actor), 0);
      const joined = await this.#sameColor(exchange, color, 0);
      if (color === null) return null;
      if (joined.length !== actors.length) {
        throw new SkeinError(
          "MISMATCH",
          "Not every rank of the group passed that group to create()",
        );
      }
      return new Communicator(this.#child(exchange, actors));
    });
  }

  /**
   * A communicator of the group's ranks, made without any message, so that no failure can disturb
   * it. Each of them calls this, with a `tag` that it has not used with this group before. Without
   * a tag, all ranks of this communicator must make all such calls, in one order.
   */
  createGroup(
    group: Group,
    options: CommunicatorOptions & { tag?: string | number } = {},
  ): Communicator {
    checkKeys("createGroup", options, ["tag", ...OPTION_NAMES]);
    const { self, roll, context, settings, blanks, actor } = this.channel;
    self.checkRoomForChannel();
    const { actors } = rollOf(group);
    const ranks = actors.map((member) => roll.rankOf(member));
    if (ranks.includes(undefined) || group.rank === undefined) {
      throw new RangeError("The group must hold the caller, and no rank from another communicator");
    }
    const tag = options.tag === undefined ? `#${this.#untagged++}` : `=${options.tag}`;
    const words = [...tag].map((letter) => letter.codePointAt(0)!).concat(actors);
    const child = words.reduce((hash, word) => deriveContext(hash, word), context);
    if (actor.mailbox.wasEverOpen(child)) {
      throw new RangeError(`The tag ${show(options.tag)} has been used with this group before`);
    }
    const holes = [...ranks.keys()].filter((rank) => blanks.has(ranks[rank]!));
    return new Communicator(
      new CommState(self, rollOf(group), child, withDefaults(options, settings), holes),
    );
  }

  /** Lays the ranks on a grid, in row-major order. Ranks beyond it get null. Collective. */
  cartesian(options: CartesianOptions): Promise<CartesianCommunicator | null> {
    return this.creation("cartesian", async (exchange) => {
      checkKeys("cartesian", options, ["dims", "periodic"]);
      const actors = exchange.layout.ranks.map((rank) => this.channel.actorOf(rank));
      const grid = Grid.of(options, actors.length);
      await checkSame(exchange, "cartesian", [grid.dims, grid.periodic]);
      if (exchange.me >= grid.size) return null;
      return new CartesianCommunicator(this.#child(exchange, actors.slice(0, grid.size)), grid);
    });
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
    return this.agreeing.begin("shrink", async () => {
      const { self, roll, settings } = this.channel;
      const { survivors, context, origin } = await this.agreeing.census("shrink");
      return new Communicator(new CommState(self, roll.with(survivors), context, settings), origin);
    });
  }

  /**
   * A new communicator of the same size and order, with a new rank in the place of each dead one.
   * A new rank runs the program from its start, with this communicator as its world. Like `shrink`,
   * it works on a revoked communicator and through further deaths.
   */
  rebuild(options: RebuildOptions = {}): Promise<Communicator> {
    return this.agreeing.begin("rebuild", async () => {
      const { channel, origin } = await rebuild(this.channel, this.agreeing, options);
      return new Communicator(channel, origin);
    });
  }

  /**
   * A new communicator of these ranks and, after them, the spares that are waiting, but at most
   * `max`. A spare runs the program from its start, with this communicator as its world. Collective.
   */
  grow(options: { max?: number } = {}): Promise<Communicator> {
    const growing = grow(this.channel, this.agreeing, options);
    return quietly(growing.then((channel) => new Communicator(channel)));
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
    return bridged(spawn(this.channel, this.agreeing, module, options));
  }

  /** A name by which other ranks, also of another job, can `connect`. It is a secret. Local. */
  openPort(): Promise<string> {
    return quietly(ask(this.channel.self, { type: "openPort" }));
  }

  /** Makes those who wait at a port of this job raise. A port also closes when its opener ends. */
  closePort(port: string): Promise<void> {
    return quietly(ask(this.channel.self, { type: "closePort", port: String(port) }));
  }

  /** Waits for one `connect` to the root's port. Collective, with one outcome on all ranks. */
  accept(port: string | undefined, options: PortOptions = {}): Promise<Intercommunicator> {
    return bridged(meet(this.channel, this.agreeing, "accept", port, options));
  }

  /** Waits for an `accept` at the root's port. Collective, with one outcome on all ranks. */
  connect(port: string | undefined, options: PortOptions = {}): Promise<Intercommunicator> {
    return bridged(meet(this.channel, this.agreeing, "connect", port, options));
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
    return Window.create(this.channel, this.agreeing, type, length);
  }

  /** Opens a file that all ranks can reach. Collective, with one outcome on all ranks. */
  openFile(path: string, options: FileOptions = {}): Promise<SharedFile> {
    return SharedFile.open(this.channel, this.agreeing, path, options);
  }

  /** @internal */
  protected creation<T extends Communicator | null>(
    name: CallName,
    algorithm: (exchange: Exchange) => Promise<T>,
  ): Promise<T> {
    const isUniform = this.channel.settings.uniform !== "local";
    const undo = isUniform ? (created: T): void => created?.free() : undefined;
    return this.agreeing.collective(name, stampOf(name), async (exchange) => {
      this.channel.self.checkRoomForChannel();
      return await algorithm(exchange);
    }, undo);
  }

  #child(exchange: Exchange, actors: readonly ActorId[]): CommState {
    const { self, roll, settings } = this.channel;
    return new CommState(self, roll.with(actors), childContext(exchange, actors), settings);
  }

  async #sameColor(exchange: Exchange, color: number | null, key: number): Promise<ActorId[]> {
    const all = await allgather(exchange, [color, key]) as [number | null, number][];
    return [...all.keys()]
      .filter((member) => all[member][0] === color)
      .sort((a, b) => all[a][1] - all[b][1])
      .map((member) => this.channel.actorOf(exchange.layout.ranks[member]));
  }
}

/** A communicator whose ranks lie on a grid. */
export class CartesianCommunicator extends Communicator {
  /** The extent of each dimension. */
  readonly dims: readonly number[];
  /** Whether each dimension wraps round. */
  readonly periodic: readonly boolean[];
  /** The caller's place on the grid. */
  readonly coords: readonly number[];
  readonly #grid: Grid;

  /** @internal */
  constructor(channel: CommState, grid: Grid) {
    super(channel);
    this.#grid = grid;
    this.dims = Object.freeze(grid.dims);
    this.periodic = Object.freeze(grid.periodic);
    this.coords = Object.freeze(grid.coordsOf(this.rank));
  }

  /** A rank's place on the grid. */
  coordsOf(rank: number): number[] {
    return this.#grid.coordsOf(this.channel.checkRank("locate", rank));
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
  shift(dimension: number, by = 1): { source: number | null; dest: number | null } {
    checkInteger("The dimension", dimension, 0, this.dims.length - 1);
    const at = (step: number): number | null =>
      this.rankOf(this.coords.with(dimension, this.coords[dimension] + step));
    return { source: at(-by), dest: at(by) };
  }

  /** The grid, of the dimensions that are kept, in which the caller lies. Collective. */
  sub(keep: readonly boolean[]): Promise<CartesianCommunicator> {
    const algorithm = async (exchange: Exchange): Promise<CartesianCommunicator> => {
      const grid = this.#grid.keep(keep);
      const { self, roll, settings, blanks } = this.channel;
      if (blanks.size > 0) throw new RangeError("Cannot take a sub-grid of a grid that has blanks");
      await checkSame(exchange, "sub", keep);
      const actors = roll.actors.filter((_, rank) =>
        this.#grid.coordsOf(rank).every((coord, at) => keep[at] || coord === this.coords[at])
      );
      const channel = new CommState(
        self,
        roll.with(actors),
        childContext(exchange, actors),
        settings,
      );
      return new CartesianCommunicator(channel, grid);
    };
    return this.creation("cartesian", algorithm);
  }
}

function bridged(bridging: Promise<Bridge>): Promise<Intercommunicator> {
  return quietly(bridging.then((bridge) => new Intercommunicator(bridge)));
}
