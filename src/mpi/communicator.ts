import { type Call, ignore } from "../collectives/call.ts";
import { type Exchange, shareAll } from "../collectives/exchange.ts";
import { allgather } from "../collectives/movement.ts";
import { type CallName, stampOf } from "../collectives/stamp.ts";
import { checkChoice, checkInteger, show, SkeinError } from "../wire/errors.ts";
import { type ActorId, deriveContext } from "../wire/ids.ts";
import type { Roster } from "../wire/messages.ts";
import { Agreeing } from "./agreeing.ts";
import { Channel } from "./channel.ts";
import { CollectiveCalls } from "./collective_calls.ts";
import { type CartesianOptions, Grid } from "./grid.ts";
import { Group, rollOf } from "./group.ts";
import { checkKeys, type CommunicatorOptions, OPTION_NAMES, settle } from "./options.ts";
import { never } from "./self.ts";

const MAX_INTEGER = Number.MAX_SAFE_INTEGER;

/**
 * A group of ranks, and a space of messages of its own. A program is given the world, and makes
 * others from it.
 */
export class Communicator extends CollectiveCalls {
  /** @internal */
  constructor(channel: Channel, origin?: Roster["origin"]) {
    super(channel, new Agreeing(channel, origin));
  }

  /** The ranks of this communicator. */
  get group(): Group {
    return new Group(this.channel.roll, this.channel.actor.id);
  }

  /** The same ranks with a separate space of messages, as a library should use. Collective. */
  dup(options: CommunicatorOptions = {}): Promise<Communicator> {
    return this.#create("dup", async (exchange) => {
      checkKeys("dup", options, OPTION_NAMES);
      const settings = settle(options, this.channel.settings);
      await checkSame(exchange, "dup", settings);
      const { self, roll, blanks } = this.channel;
      const context = childContext(exchange, roll.actors);
      return new Communicator(new Channel(self, roll, context, settings, blanks));
    });
  }

  /**
   * One communicator for each `color`, ordered by `key` and then by rank. A rank whose color is
   * null gets null. Collective.
   */
  split(options: { color: number; key?: number }): Promise<Communicator>;
  split(options: { color: number | null; key?: number }): Promise<Communicator | null>;
  split(options: { color: number | null; key?: number }): Promise<Communicator | null> {
    return this.#create("split", async (exchange) => {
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
    return this.#create("split", async (exchange) => {
      checkChoice("The level", level, ["node", "host", "zone"]);
      const color = this.channel.roll.placeOf(this.channel.actor.id)[level];
      return new Communicator(this.#child(exchange, await this.#sameColor(exchange, color, 0)));
    });
  }

  /** A communicator of the group's ranks, and null for the rest. Collective over this one. */
  create(group: Group): Promise<Communicator | null> {
    return this.#create("create", async (exchange) => {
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

  /** Lays the ranks on a grid, in row-major order. Ranks beyond it get null. Collective. */
  cartesian(options: CartesianOptions): Promise<CartesianCommunicator | null> {
    return this.#create("cartesian", async (exchange) => {
      checkKeys("cartesian", options, ["dims", "periodic"]);
      const actors = exchange.layout.ranks.map((rank) => this.channel.actorOf(rank));
      const grid = Grid.of(options, actors.length);
      await checkSame(exchange, "cartesian", [grid.dims, grid.periodic]);
      if (exchange.me >= grid.size) return null;
      return new CartesianCommunicator(this.#child(exchange, actors.slice(0, grid.size)), grid);
    });
  }

  /** Lets go of the communicator. Local. Operations that are under way still finish. */
  free(): void {
    this.channel.free();
  }

  /** The same as `free`, for `using`. */
  [Symbol.dispose](): void {
    this.free();
  }

  /** Ends the whole job, with this exit status (default 1). */
  abort(exitCode = 1): Promise<never> {
    try {
      this.channel.self.host.abort(checkInteger("An exit code", exitCode, 0, 255));
    } catch (error) {
      return this.channel.self.misuse(error);
    }
    return never();
  }

  /**
   * Makes all pending and later operations on this communicator raise `RevokedError`, on every
   * rank, so that all of them come to recover. One rank is enough, and it is final.
   */
  revoke(): void {
    this.channel.self.host.step?.("revoke");
    this.channel.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.channel.self.poll();
    return this.channel.isRevoked;
  }

  /** The ranks that this rank knows to be dead, in order of discovery. It only grows. */
  getFailed(): number[] {
    this.channel.self.poll();
    this.channel.tell(this.channel.failed);
    return [...this.channel.failed];
  }

  /**
   * Acknowledges the first `count` entries of `getFailed` (default all), which quiets wildcard
   * receives and `agree`. Returns how many are acknowledged.
   */
  ackFailed(count?: number): number {
    const { channel } = this;
    if (count !== undefined) checkInteger("The count", count, 0, MAX_INTEGER);
    channel.acknowledge(count ?? Infinity);
    return channel.acked;
  }

  /**
   * Gives every survivor the AND of all flags, also on a revoked communicator. If a rank died
   * without contributing and some survivor had not acknowledged that, all raise `ProcFailedError`.
   */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    try {
      if (typeof flag !== "boolean") checkInteger("A flag", flag, -(2 ** 31), 2 ** 32 - 1);
    } catch (error) {
      return this.channel.self.misuse(error);
    }
    return this.#agreement("agree", () => this.agreeing.agree(flag));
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
    return this.#agreement("shrink", async () => {
      const { channel, origin } = await this.agreeing.shrink();
      return new Communicator(channel, origin);
    });
  }

  /** Agrees on the dead and turns them into blanks, keeping all ranks' numbers. Returns them. */
  validate(): Promise<number[]> {
    return this.#agreement("validate", () => this.agreeing.validate());
  }

  #agreement<T>(name: string, start: () => Promise<T>): Promise<T> {
    if (this.channel.self.host.step?.(name)) return never();
    this.channel.actor.port.poll();
    const promise = start();
    promise.catch(ignore);
    return promise;
  }

  #create<T extends Communicator | null>(
    name: CallName,
    algorithm: (exchange: Exchange) => Promise<T>,
  ): Promise<T> {
    return this.collective(name, stampOf(name), algorithm, (created) => created?.free());
  }

  #child(exchange: Exchange, actors: readonly ActorId[]): Channel {
    const { self, roll, settings } = this.channel;
    return new Channel(self, roll.with(actors), childContext(exchange, actors), settings);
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
  constructor(channel: Channel, grid: Grid) {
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
      const channel = new Channel(
        self,
        roll.with(actors),
        childContext(exchange, actors),
        settings,
      );
      return new CartesianCommunicator(channel, grid);
    };
    return this.collective(
      "cartesian",
      stampOf("cartesian"),
      algorithm,
      (created) => created.free(),
    );
  }
}

function childContext(exchange: Exchange, actors: readonly ActorId[]): number {
  const { site, seq } = exchange as Call;
  return deriveContext(site.context, seq, actors[0]);
}

/** A barrier that also makes sure that all ranks gave the same arguments. */
async function checkSame(exchange: Exchange, call: string, options: unknown): Promise<void> {
  const own = JSON.stringify(options);
  await shareAll(exchange, {
    pack: () => ({ data: own, note: 0 }),
    add: ({ data }) => {
      if (data === own) return;
      const text = `The ranks gave ${call}() different options: ${own} and ${data}`;
      throw new SkeinError("MISMATCH", text);
    },
  });
}
