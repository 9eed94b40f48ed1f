import { fold } from "../../collectives/bracketing.ts";
import { bcast, bcastInto } from "../../collectives/broadcast.ts";
import { childContext } from "../../collectives/call.ts";
import { type Exchange } from "../../collectives/exchange.ts";
import { barrier } from "../../collectives/shared/algorithms.ts";
import { deliver, deliverParts, Placement } from "../../collectives/into.ts";
import { allgather, alltoall, gather, scatter } from "../../collectives/movement.ts";
import { type Operator, reducerFor } from "../../collectives/operators.ts";
import type { CallName } from "../../collectives/stamp.ts";
import { ProcFailedError, RankExitedError, show, SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext } from "../../wire/ids.ts";
import type { Roster } from "../../wire/messages.ts";
import { checkBuffer, checkPartBuffers, intoOf } from "../arguments.ts";
import type { GroupPair } from "../dynamic/spawn_connect.ts";
import { checkKeys } from "../options.ts";
import { quietly } from "../promises.ts";
import { AgreementClient } from "../state/agreement_client.ts";
import type { Algorithm, Undo } from "../state/collective_runner.ts";
import { CommState } from "../state/comm_state.ts";
import { Group } from "./group.ts";
import type { IntoOptions, PartsOptions } from "./messages.ts";
import { PointToPoint } from "./point_to_point.ts";
import { actorsOfColor } from "./subgroups.ts";

/** Which rank is the root of a collective between two groups. */
export interface InterRootOptions {
  /** The root gives `"self"`, the rest of its group null, and the other group the root's rank. */
  root: number | "self" | null;
}

/**
 * Two groups of ranks that talk to each other. Every rank that is given to a call, or named in an
 * error, belongs to the remote group. In a collective, each group gets what the other contributed.
 * `into` counts only on the ranks that get a result.
 * `PlainCommunicator` lists "the errors of a collective".
 *
 * `Merged` is always `Communicator`. It is a parameter because the two kinds of communicator create
 * each other, and this way only one has to import the other.
 */
export class GenericIntercommunicator<Merged extends { free(): void }> extends PointToPoint {
  /** The caller's number in its own group. */
  override readonly rank: number;
  /** How many ranks the caller's own group has. */
  override readonly size: number;
  /** How many ranks the other group has. */
  readonly remoteSize: number;
  readonly #groups: GroupPair;
  readonly #wrap: (state: CommState) => Merged;
  readonly #isLow: boolean;
  /**
   * Both groups, the low one first, for collectives and agreements. `state` has only the remote
   * group, for point-to-point calls.
   */
  readonly #union: CommState;
  readonly #agreement: AgreementClient;
  /** The rank in `#union` of the remote group's rank 0. */
  readonly #remoteStart: number;

  /** @internal */
  constructor(groups: GroupPair, wrap: (state: CommState) => Merged, origin?: Roster["origin"]) {
    const { self: caller, low, high, context, settings } = groups;
    const isLow = low.rankOf(caller.actor.id) !== undefined;
    const [local, remote] = isLow ? [low, high] : [high, low];
    super(new CommState(caller, remote, deriveContext(context, -1), settings, [], context));
    this.rank = local.rankOf(caller.actor.id)!;
    this.size = local.actors.length;
    this.remoteSize = remote.actors.length;
    this.#groups = groups;
    this.#wrap = wrap;
    this.#isLow = isLow;
    this.#union = new CommState(
      caller,
      low.with([...low.actors, ...high.actors]),
      context,
      settings,
    );
    this.#agreement = new AgreementClient(this.#union, origin);
    this.#remoteStart = isLow ? this.size : 0;
  }

  /**
   * Whether the caller's group is the first of the two.
   * @internal
   */
  get isLow(): boolean {
    return this.#isLow;
  }

  /** The caller's own group. */
  get group(): Group {
    return new Group(this.#groups[this.#isLow ? "low" : "high"], this.state.actor.id);
  }

  /** The other group. */
  get remoteGroup(): Group {
    return new Group(this.state.table, this.state.actor.id);
  }

  /**
   * Resolves once every rank of both groups has called it.
   *
   * @throws The errors of a collective.
   */
  barrier(): Promise<void> {
    return this.#collective("barrier", barrier);
  }

  /**
   * Gives the root's `data` to every rank of the other group. Its own group gets undefined.
   *
   * @param options The `root`, as each rank names it.
   * @throws The errors of a collective. The code is `MISMATCH` if the ranks disagree on the root.
   */
  bcast<T>(
    data: T | undefined,
    options: InterRootOptions & IntoOptions<T>,
  ): Promise<T | undefined> {
    return this.#rooted("bcast", options, async (exchange, root) => {
      const receives = typeof options.root === "number";
      const into = receives ? checkBuffer(options.into) : undefined;
      const value =
        await (into ? bcastInto(exchange, data, root, into) : bcast(exchange, data, root));
      return receives ? value as T : undefined;
    });
  }

  /**
   * Gives the root the `data` of every rank of the other group.
   *
   * @param options The `root`, as each rank names it.
   * @throws As `bcast`.
   */
  gather<T>(
    data: T | undefined,
    options: InterRootOptions & PartsOptions<T>,
  ): Promise<T[] | undefined> {
    return this.#rooted(
      "gather",
      options,
      (exchange, root) => this.#gather(exchange, data, root, options.into),
    );
  }

  /**
   * Gives the root the reduction of the other group's `data`.
   *
   * @param op The name of an operator, or an associative function.
   * @param options The `root`, as each rank names it.
   * @throws As `bcast`, or `TypeError` if `op` does not suit the data.
   */
  reduce<T>(
    data: T | undefined,
    op: Operator<T>,
    options: InterRootOptions & IntoOptions<T>,
  ): Promise<T | undefined> {
    return this.#rooted("reduce", options, async (exchange, root) => {
      const values = await this.#gather<T>(exchange, data, root);
      return values && await deliver(exchange, checkBuffer(options.into), fold(values, op)) as T;
    });
  }

  /**
   * Gives rank i of the other group the root's `parts[i]`.
   *
   * @param options The `root`, as each rank names it.
   * @throws As `bcast`, or `TypeError` unless the root has one part for each remote rank.
   */
  scatter<T>(
    parts: readonly T[] | undefined,
    options: InterRootOptions & IntoOptions<T>,
  ): Promise<T | undefined> {
    return this.#rooted("scatter", options, (exchange, root) => {
      const values = exchange.me === root ? this.#padded("scatter", parts) : [];
      const into = typeof options.root === "number" ? checkBuffer(options.into) : undefined;
      return scatter(exchange, values, root, into) as Promise<T>;
    });
  }

  /**
   * Gives every rank the `data` of every rank of the other group.
   *
   * @throws The errors of a collective.
   */
  allgather<T>(data: T, options?: PartsOptions<T>): Promise<T[]> {
    return this.#collective("allgather", (exchange) => {
      const into = intoOf("allgather", options);
      return this.#list<T>(
        exchange,
        into,
        [data],
        (placement) => allgather(exchange, data, placement),
      );
    });
  }

  /**
   * Gives every rank the reduction of the other group's `data`.
   *
   * @param op As for `reduce`.
   * @throws The errors of a collective, or `TypeError` if `op` does not suit the data.
   */
  allreduce<T>(data: T, op: Operator<T>, options?: IntoOptions<T>): Promise<T> {
    return this.#collective("allreduce", async (exchange) => {
      reducerFor(op, data);
      const into = checkBuffer(intoOf("allreduce", options));
      const result = fold(this.#remote<T>(await allgather(exchange, data)), op);
      return await deliver(exchange, into, result) as T;
    });
  }

  /**
   * Sends `parts[i]` to remote rank i, and resolves to what each of them sent to this one.
   *
   * @throws The errors of a collective, or `TypeError` unless there is one part for each remote
   *   rank.
   */
  alltoall<T>(parts: readonly T[], options?: PartsOptions<T>): Promise<T[]> {
    return this.#collective("alltoall", (exchange) => {
      const into = intoOf("alltoall", options);
      const values = this.#padded("alltoall", parts);
      return this.#list<T>(
        exchange,
        into,
        values,
        (placement) => alltoall(exchange, values, placement),
      );
    });
  }

  /**
   * Makes one communicator of both groups. Collective, with one outcome on all ranks.
   *
   * @param options The group that gives `high: true` comes last. If both groups give the same,
   *   parents and acceptors come first.
   * @throws The errors of a collective.
   */
  merge(options: { high?: boolean } = {}): Promise<Merged> {
    return this.#collective("merge", async (exchange) => {
      checkKeys("merge", options, ["high"]);
      const { low, high } = this.#groups;
      const wantsHigh = await allgather(exchange, options.high === true);
      const isSwapped = wantsHigh[0] && !wantsHigh.at(-1);
      const actors = isSwapped ? [...high.actors, ...low.actors] : this.#union.table.actors;
      return this.#wrap(this.#union.child(exchange, actors));
    }, (merged) => merged.free());
  }

  /**
   * An intercommunicator of the ranks that give the same color, or null if a group has none of them.
   * @internal
   */
  split(
    { color, key }: { color: number | null; key: number },
  ): Promise<GenericIntercommunicator<Merged> | null> {
    return this.#collective("split", async (exchange) => {
      this.state.caller.checkCommLimit();
      const actors = await actorsOfColor(this.#union, exchange, color, key);
      const groups = this.#narrowed(actors, childContext(exchange, actors));
      const isEmpty = groups.low.actors.length === 0 || groups.high.actors.length === 0;
      return color === null || isEmpty ? null : new GenericIntercommunicator(groups, this.#wrap);
    });
  }

  /**
   * Acknowledges deaths in the remote group. Deaths in the caller's own group are acknowledged too,
   * if they were discovered before the first remote death that stays unacknowledged.
   *
   * @param count How many of the first entries of `getFailed` to acknowledge. Default: all.
   * @returns How many remote deaths are acknowledged now.
   * @throws {RangeError} If `count` is negative.
   */
  ackFailed(count?: number): number {
    const { state } = this;
    state.acknowledge(count);
    const next = this.#union.failed.indexOf(state.failed[state.acked] + this.#remoteStart);
    this.#union.acknowledge(next < 0 ? undefined : next);
    return state.acked;
  }

  /**
   * Gives every survivor the AND of the remote group's flags.
   *
   * @param flag A boolean, or a 32-bit integer for a bitwise AND.
   * @throws {ProcFailedError} If a rank of either group died without contributing, and that was not
   *   acknowledged.
   */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    return this.#translated(this.#agreement.agree(flag, this.#isLow ? "low" : "high"));
  }

  /**
   * Makes an intercommunicator of the survivors of both groups. Its remote group may be empty.
   *
   * @throws {NoQuorumError} On the side of a partition that may not decide.
   */
  shrink(): Promise<GenericIntercommunicator<Merged>> {
    return this.#agreement.begin("shrink", async () => {
      const { survivors, context, origin } = await this.#agreement.agreeOnSurvivors("shrink");
      return new GenericIntercommunicator(this.#narrowed(survivors, context), this.#wrap, origin);
    });
  }

  /** Releases this rank's handle. Local. Operations that are under way still finish. */
  override free(): void {
    super.free();
    this.#union.free();
  }

  /** The two groups with only these of their actors, in this order. */
  #narrowed(actors: ActorId[], context: number): GroupPair {
    const [low, high] = [this.#groups.low, this.#groups.high].map((side) =>
      side.with(actors.filter((actor) => side.rankOf(actor) !== undefined))
    );
    return { ...this.#groups, low, high, context };
  }

  #collective<T>(name: CallName, algorithm: Algorithm<T>, undo?: Undo<T>): Promise<T> {
    return this.#translated(this.#agreement.collectives.run(name, algorithm, undo));
  }

  /**
   * Runs a collective that has a root. The rest of the root's group is not told which rank that is,
   * so all ranks first exchange what they were given.
   */
  #rooted<T>(
    name: CallName,
    options: InterRootOptions,
    algorithm: (exchange: Exchange, root: number) => Promise<T>,
  ): Promise<T> {
    return this.#collective(name, async (exchange) => {
      checkKeys(name, options, ["root", "into"]);
      const { root } = options;
      const named = root === null || root === "self"
        ? root
        : this.state.checkRank(`root ${name} at`, root) + this.#remoteStart;
      const claims = await allgather(exchange, named);
      const at = claims.indexOf("self");
      const lowSize = this.#groups.low.actors.length;
      const isRight = (claim: unknown, member: number): boolean =>
        member === at || claim === (member < lowSize === at < lowSize ? null : at);
      if (at >= 0 && claims.every(isRight)) return await algorithm(exchange, at);
      throw new SkeinError(
        "MISMATCH",
        `${name}() needs root "self" at one rank, null at the rest of its group, and its rank in the other`,
      );
    });
  }

  async #gather<T>(
    exchange: Exchange,
    data: unknown,
    root: number,
    into?: unknown,
  ): Promise<T[] | undefined> {
    if (exchange.me !== root) return await gather(exchange, data, root) as undefined;
    return await this.#list(
      exchange,
      into,
      [],
      (placement) => gather(exchange, data, root, placement),
    );
  }

  /** Runs an algorithm that gives a part for each rank of both groups, and keeps the remote ones. */
  async #list<T>(
    exchange: Exchange,
    option: unknown,
    outgoing: unknown[],
    algorithm: (placement?: Placement) => Promise<unknown[] | undefined>,
  ): Promise<T[]> {
    const into = checkPartBuffers(option, this.remoteSize);
    const indexOf = (member: number): number => {
      const rank = member - this.#remoteStart;
      return rank >= 0 && rank < this.remoteSize ? rank : -1;
    };
    const parts = await algorithm(into && new Placement(into, outgoing, indexOf));
    return await deliverParts(exchange, into, this.#remote(parts!)) as T[];
  }

  /** From one value for each rank of both groups, picks those of the remote group. */
  #remote<T>(values: unknown[]): T[] {
    return values.slice(this.#remoteStart, this.#remoteStart + this.remoteSize) as T[];
  }

  /** Turns one part for each remote rank into one for each rank of both groups. */
  #padded(call: string, parts: unknown): unknown[] {
    if (!Array.isArray(parts) || parts.length !== this.remoteSize) {
      throw new TypeError(
        `${call} needs ${this.remoteSize} parts, one for each remote rank, not ${show(parts)}`,
      );
    }
    return this.#union.table.actors.map((_, member) => parts[member - this.#remoteStart]);
  }

  /** Renumbers the ranks in an error from those of `#union` to those of the remote group. */
  #translated<T>(promise: Promise<T>): Promise<T> {
    return quietly(promise.catch((error) => {
      if (!(error instanceof ProcFailedError || error instanceof RankExitedError)) throw error;
      const ranks = error.ranks.map((rank) => rank - this.#remoteStart)
        .filter((rank) => rank >= 0 && rank < this.remoteSize);
      const own = error instanceof ProcFailedError
        ? new ProcFailedError(ranks, error.flag)
        : new RankExitedError(ranks);
      if (ranks.length === 0) {
        own.message = "The operation needs a rank of this group that has ended";
      }
      throw this.state.raised(own);
    }));
  }
}
