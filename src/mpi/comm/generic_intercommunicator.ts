import { fold } from "../../collectives/bracketing.ts";
import { bcast } from "../../collectives/broadcast.ts";
import { barrier, type Exchange } from "../../collectives/exchange.ts";
import { allgather, alltoall, gather, scatter } from "../../collectives/movement.ts";
import { type Operator, reducerFor } from "../../collectives/operators.ts";
import type { CallName } from "../../collectives/stamp.ts";
import { ProcFailedError, RankExitedError, show, SkeinError } from "../../wire/errors.ts";
import { deriveContext } from "../../wire/ids.ts";
import type { Roster } from "../../wire/messages.ts";
import type { GroupPair } from "../dynamic/spawn_connect.ts";
import { checkKeys } from "../options.ts";
import { quietly } from "../promises.ts";
import { AgreementClient } from "../state/agreement_client.ts";
import type { Algorithm, Undo } from "../state/collective_runner.ts";
import { CommState } from "../state/comm_state.ts";
import { Group } from "./group.ts";
import { PointToPoint } from "./point_to_point.ts";

/** Where a collective between two groups starts or ends. */
export interface InterRootOptions {
  /** `"self"` at the root, null at the rest of its group, and its rank in the other group. */
  root: number | "self" | null;
}

/**
 * Two groups that talk to each other. Every rank that is given to a call, or named in an error, is
 * one of the remote group. In a collective each group gets what the other contributed.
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
  /** Both groups, the low one first. `state` has only the remote one. */
  readonly #union: CommState;
  readonly #agreement: AgreementClient;
  readonly #remoteStart: number;

  /** @internal */
  constructor(groups: GroupPair, wrap: (state: CommState) => Merged, origin?: Roster["origin"]) {
    const { self, low, high, context, settings } = groups;
    const isLow = low.rankOf(self.actor.id) !== undefined;
    const [local, remote] = isLow ? [low, high] : [high, low];
    super(new CommState(self, remote, deriveContext(context, -1), settings, [], context));
    this.rank = local.rankOf(self.actor.id)!;
    this.size = local.actors.length;
    this.remoteSize = remote.actors.length;
    this.#groups = groups;
    this.#wrap = wrap;
    this.#isLow = isLow;
    this.#union = new CommState(self, low.with([...low.actors, ...high.actors]), context, settings);
    this.#agreement = new AgreementClient(this.#union, origin);
    this.#remoteStart = isLow ? this.size : 0;
  }

  /** The caller's own group. */
  get group(): Group {
    return new Group(this.#groups[this.#isLow ? "low" : "high"], this.state.actor.id);
  }

  /** The other group. */
  get remoteGroup(): Group {
    return new Group(this.state.table, this.state.actor.id);
  }

  /** Resolves once every rank of both groups has called it. */
  barrier(): Promise<void> {
    return this.#collective("barrier", barrier);
  }

  /** Gives the root's `data` to every rank of the other group. Its own group gets undefined. */
  bcast<T>(data: T | undefined, options: InterRootOptions): Promise<T | undefined> {
    return this.#rooted("bcast", options, async (exchange, root) => {
      const value = await bcast(exchange, data, root);
      return typeof options.root === "number" ? value as T : undefined;
    });
  }

  /** Gives the root the `data` of every rank of the other group. */
  gather<T>(data: T | undefined, options: InterRootOptions): Promise<T[] | undefined> {
    return this.#rooted("gather", options, (exchange, root) => this.#gather(exchange, data, root));
  }

  /** Gives the root the reduction of the other group's `data`. */
  reduce<T>(
    data: T | undefined,
    op: Operator<T>,
    options: InterRootOptions,
  ): Promise<T | undefined> {
    return this.#rooted("reduce", options, async (exchange, root) => {
      const values = await this.#gather<T>(exchange, data, root);
      return values && fold(values, op);
    });
  }

  /** Gives rank i of the other group the root's `parts[i]`. */
  scatter<T>(parts: readonly T[] | undefined, options: InterRootOptions): Promise<T | undefined> {
    return this.#rooted("scatter", options, (exchange, root) => {
      const values = exchange.me === root ? this.#padded("scatter", parts) : [];
      return scatter(exchange, values, root) as Promise<T>;
    });
  }

  /** Gives every rank the `data` of every rank of the other group. */
  allgather<T>(data: T): Promise<T[]> {
    return this.#collective("allgather", async (all) => this.#remote(await allgather(all, data)));
  }

  /** Gives every rank the reduction of the other group's `data`. */
  allreduce<T>(data: T, op: Operator<T>): Promise<T> {
    return this.#collective("allreduce", async (exchange) => {
      reducerFor(op, data);
      return fold(this.#remote<T>(await allgather(exchange, data)), op);
    });
  }

  /** Sends `parts[i]` to remote rank i, and resolves to what each of them sent to this one. */
  alltoall<T>(parts: readonly T[]): Promise<T[]> {
    const run: Algorithm<T[]> = async (exchange) =>
      this.#remote(await alltoall(exchange, this.#padded("alltoall", parts)));
    return this.#collective("alltoall", run);
  }

  /**
   * One communicator of both groups, with the group that says `high` last. If both say the same,
   * parents and acceptors come first. Collective, with one outcome on all ranks.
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

  /** Acknowledges the first `count` entries of `getFailed`, and the local deaths known by then. */
  ackFailed(count?: number): number {
    const { state } = this;
    state.acknowledge(count);
    const next = this.#union.failed.indexOf(state.failed[state.acked] + this.#remoteStart);
    this.#union.acknowledge(next < 0 ? undefined : next);
    return state.acked;
  }

  /** Gives every survivor the AND of the remote group's flags. A death in either group raises. */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    return this.#translated(this.#agreement.agree(flag, this.#isLow ? "low" : "high"));
  }

  /** The survivors of both groups. The remote group may be empty. */
  shrink(): Promise<GenericIntercommunicator<Merged>> {
    return this.#agreement.begin("shrink", async () => {
      const { survivors, context, origin } = await this.#agreement.agreeOnSurvivors("shrink");
      const [low, high] = [this.#groups.low, this.#groups.high].map((side) =>
        side.with(survivors.filter((actor) => side.rankOf(actor) !== undefined))
      );
      const groups = { ...this.#groups, low, high, context };
      return new GenericIntercommunicator(groups, this.#wrap, origin);
    });
  }

  /** Releases this rank's handle. Local. Operations that are under way still finish. */
  override free(): void {
    super.free();
    this.#union.free();
  }

  #collective<T>(name: CallName, algorithm: Algorithm<T>, undo?: Undo<T>): Promise<T> {
    return this.#translated(this.#agreement.collectives.run(name, algorithm, undo));
  }

  /** The root's own group does not know which rank it is, so all compare notes first. */
  #rooted<T>(
    name: CallName,
    options: InterRootOptions,
    algorithm: (exchange: Exchange, root: number) => Promise<T>,
  ): Promise<T> {
    return this.#collective(name, async (exchange) => {
      checkKeys(name, options, ["root"]);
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

  async #gather<T>(exchange: Exchange, data: unknown, root: number): Promise<T[] | undefined> {
    const values = await gather(exchange, data, root);
    return values && this.#remote(values);
  }

  #remote<T>(values: unknown[]): T[] {
    return values.slice(this.#remoteStart, this.#remoteStart + this.remoteSize) as T[];
  }

  #padded(call: string, parts: unknown): unknown[] {
    if (!Array.isArray(parts) || parts.length !== this.remoteSize) {
      throw new TypeError(
        `${call} needs ${this.remoteSize} parts, one for each remote rank, not ${show(parts)}`,
      );
    }
    return this.#union.table.actors.map((_, member) => parts[member - this.#remoteStart]);
  }

  /** An error of `#whole` numbers the ranks of both groups together. */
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
