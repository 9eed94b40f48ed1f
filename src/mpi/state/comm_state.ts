import type { Actor } from "../../actors/actor.ts";
import { type Operation, peerOf, Send } from "../../actors/operations.ts";
import { childContext } from "../../collectives/call.ts";
import type { Exchange } from "../../collectives/exchange.ts";
import { type CollectiveGroup, type OtherCall, Sequence } from "../../collectives/sequence.ts";
import {
  checkInteger,
  ExpelledError,
  nameRanks,
  NoQuorumError,
  ProcFailedError,
  ProcFailedPendingError,
  RankExitedError,
  RevokedError,
  SkeinError,
} from "../../wire/errors.ts";
import { type ActorId, ANY, deriveContext, nodeOf } from "../../wire/ids.ts";
import type { ToActor } from "../../wire/messages.ts";
import { checkRank } from "../arguments.ts";
import type { Settings } from "../options.ts";
import type { RankState } from "./rank_state.ts";
import type { RankTable } from "./rank_table.ts";

/**
 * The options that apply once the communicator is freed or its rank has returned. A death then
 * fails the operations under way, but causes no revoke and no abort.
 */
const PASSIVE = { errorScope: "local", onFailure: "throw" } as const;

/** The state of a communicator at one rank, and the rules by which its operations fail. */
export class CommState implements CollectiveGroup {
  readonly actor: Actor;
  /** The caller's rank. It is -1 in the state of an intercommunicator's remote group. */
  readonly rank: number;
  readonly size: number;
  /** The blanks: dead ranks that `validate` has agreed on. Operations with them do nothing. */
  readonly blanks: Set<number>;
  /**
   * Called after every event from the node. `irecv` needs this, because a request's `wait` can
   * raise while its receive stays posted.
   */
  readonly watchers = new Set<() => void>();
  /** How many of the first entries of `failed` the program has acknowledged. */
  acked = 0;
  isFreed = false;
  /** How many calls of `agree`, `shrink` and `rebuild` this rank has begun. */
  agreements = 0;
  otherCall: OtherCall | undefined;
  /** Numbers and runs the collectives. `validate` replaces it. */
  sequence: Sequence;
  private readonly failedRanks: number[] = [];
  private readonly failedSet = new Set<number>();
  /** The dead ranks whose queued messages have been dropped. */
  private readonly purged = new Set<number>();
  private deathsSeen = 0;
  private readonly deathsAtCreation: number;
  private isClosed = false;
  /** True if `wildcardError` has found no error since the last event from the node. */
  private wildcardsAreSafe = false;

  constructor(
    /** The state of the rank that this communicator belongs to. */
    readonly caller: RankState,
    readonly table: RankTable,
    readonly context: number,
    readonly settings: Settings,
    blanks: Iterable<number> = [],
    /**
     * A revoke of this context revokes the communicator. The two states of an intercommunicator
     * share it.
     */
    readonly revokeContext = context,
  ) {
    this.blanks = new Set(blanks);
    this.actor = caller.actor;
    this.rank = table.rankOf(caller.actor.id) ?? -1;
    this.size = table.actors.length;
    this.deathsAtCreation = caller.dead.length;
    this.actor.mailbox.open(context, { errorFor: (operation) => this.errorFor(operation) });
    caller.openComms++;
    this.sequence = this.newSequence(0);
    caller.listeners.add(this.onEvent);
    this.review();
  }

  get isRevoked(): boolean {
    return this.actor.revoked.size > 0 && this.actor.revoked.has(this.revokeContext);
  }

  /** The dead ranks, in order of discovery. It catches up with `RankState.dead` when it is read. */
  get failed(): readonly number[] {
    for (const { dead } = this.caller; this.deathsSeen < dead.length; this.deathsSeen++) {
      const rank = this.table.rankOf(dead[this.deathsSeen]);
      if (rank === undefined) continue;
      this.failedRanks.push(rank);
      this.failedSet.add(rank);
    }
    return this.failedRanks;
  }

  actorOf(rank: number): ActorId {
    return this.table.actors[rank];
  }

  rankOf(actor: ActorId): number {
    return this.table.rankOf(actor)!;
  }

  later(ms: number, callback: () => void): void {
    this.caller.io.later(ms, callback);
  }

  /**
   * Throws unless `rank` is one of this communicator's. `action` is a phrase for the error message,
   * such as "send to".
   */
  checkRank(action: string, rank: unknown): number {
    return checkRank(action, rank, this.size);
  }

  /** Until `work` ends, a collective that waits for this rank is a mismatch with `call`. */
  during(call: OtherCall, work: Promise<unknown>): void {
    const end = (): void => {
      if (this.otherCall === call) this.otherCall = undefined;
    };
    this.otherCall = call;
    work.then(end, end);
    if (!this.isClosed) this.sequence.review();
  }

  /** The state of a communicator of `actors` that the running collective creates. */
  child(exchange: Exchange, actors: readonly ActorId[]): CommState {
    const { caller, table, settings } = this;
    return new CommState(caller, table.with(actors), childContext(exchange, actors), settings);
  }

  /** Like `child`, but with the same ranks and the same blanks as this one. */
  duplicate(exchange: Exchange, settings = this.settings): CommState {
    const { caller, table, blanks } = this;
    return new CommState(caller, table, childContext(exchange, table.actors), settings, blanks);
  }

  /** The error that stops every operation except an agreement: freed, revoked or expelled. */
  blockingError(): Error | undefined {
    if (this.isFreed) return freed();
    return this.isClosed ? this.closingError() : undefined;
  }

  /**
   * The error that stops a collective now, if any. A collective needs every rank but the blanks.
   */
  collectiveError(): Error | undefined {
    if (this.isClosed) return this.closingError();
    if (this.failed.length > this.blanks.size) return new ProcFailedError(this.unblanked(0));
    return this.hasUnreachable() ? new NoQuorumError() : undefined;
  }

  /** The error that stops an operation with one named peer, if any. */
  peerError(operation: Operation): Error | undefined {
    const { actor } = this;
    const peer = peerOf(operation);
    // A rank that has returned still delivers the large messages that it had announced.
    const isFetching = !(operation instanceof Send) && operation.envelope !== undefined;
    if (actor.returned.size > 0 && actor.returned.has(peer) && !isFetching) {
      const rank = this.rankOf(peer);
      if (!this.hasFailed(rank)) return new RankExitedError([rank]);
    }
    if (actor.isGone(peer)) return new ProcFailedError([this.rankOf(peer)]);
    const isSilent = actor.unreachable.size > 0 && actor.unreachable.has(nodeOf(peer));
    return isSilent ? new NoQuorumError() : undefined;
  }

  /**
   * The error that stops the wait of a wildcard receive, if any: the message might have been meant
   * to come from a dead rank, or no rank is left to send it.
   */
  wildcardError(staysPosted: boolean): Error | undefined {
    if (this.wildcardsAreSafe) return undefined;
    const unacked = this.unblanked(this.acked);
    if (unacked.length > 0) {
      return staysPosted ? new ProcFailedPendingError(unacked) : new ProcFailedError(unacked);
    }
    if (this.hasUnreachable()) return new NoQuorumError();
    const hasEnded = (actor: ActorId, rank: number): boolean =>
      rank === this.rank || this.failedSet.has(rank) || this.actor.returned.has(actor);
    if ((this.size > 1 || this.rank < 0) && this.table.actors.every(hasEnded)) {
      if (this.failed.length > 0) return new ProcFailedError(this.failed);
      const others = [...this.table.actors.keys()].filter((rank) => rank !== this.rank);
      return new RankExitedError(others);
    }
    this.wildcardsAreSafe = true;
    return undefined;
  }

  /**
   * Every error passes through here on its way to the program. Once an operation has raised for a
   * dead rank, that rank's queued messages are dropped, so that none arrives after its death was
   * reported.
   */
  raised<E>(error: E): E {
    if (error instanceof ProcFailedError || error instanceof ProcFailedPendingError) {
      this.markReported(error.ranks);
      this.dropMessagesFrom(error.ranks);
    }
    return error;
  }

  /**
   * Records that the program has been told of these deaths. The supervisor learns this when the
   * rank returns.
   */
  markReported(ranks: readonly number[]): void {
    for (const rank of ranks) this.caller.told.add(this.actorOf(rank));
  }

  /** Takes in pending notices, and gives the program the ranks that are known to be dead. */
  pollFailed(): number[] {
    this.caller.poll();
    this.markReported(this.failed);
    return [...this.failed];
  }

  revoke(): void {
    if (this.isRevoked) return;
    this.actor.sendToNode({ type: "revoke", context: this.revokeContext });
    this.abandon();
  }

  /** A revoke that no other rank hears of, for when each of them is sure to do the same. */
  abandon(): void {
    this.actor.learn({ type: "revoked", context: this.revokeContext });
  }

  /** Turns dead ranks into blanks, and numbers the collectives afresh over the rest. */
  blank(ranks: number[], validations: number): void {
    for (const rank of ranks) this.blanks.add(rank);
    if (this.isClosed) return;
    this.dropMessagesFrom(ranks);
    this.sequence.close(validated, false);
    this.sequence = this.newSequence(validations);
  }

  /**
   * Implements `ackFailed`. The payload of a dead rank's large message will never come, so that
   * message is dropped. So are that rank's later ones, which must not overtake it.
   */
  acknowledge(count?: number): number {
    if (count !== undefined) checkInteger("The count", count, 0, Number.MAX_SAFE_INTEGER);
    const fresh = new Set(this.failed.slice(this.acked, count).map((rank) => this.actorOf(rank)));
    if (fresh.size === 0) return this.acked;
    this.acked += fresh.size;
    this.markReported(this.failed.slice(0, this.acked));
    const cutOff = new Set<ActorId>();
    this.actor.mailbox.purge(this.context, ({ source, id }) => {
      if (id !== 0 && fresh.has(source)) cutOff.add(source);
      return cutOff.has(source);
    }, false);
    return this.acked;
  }

  /**
   * Frees the communicator. If operations are under way they may finish, and a later event closes
   * it.
   */
  free(): void {
    this.isFreed = true;
    if (this.sequence.calls.size + this.actor.mailbox.operations(this.context).length > 0) return;
    this.close(freed, true);
    this.caller.listeners.delete(this.onEvent);
  }

  isBlank(rank: number): boolean {
    return this.blanks.size > 0 && this.blanks.has(rank);
  }

  hasFailed(rank: number): boolean {
    return this.failed.length > 0 && this.failedSet.has(rank);
  }

  private unblanked(from: number): number[] {
    return this.failed.slice(from).filter((rank) => !this.blanks.has(rank));
  }

  private hasUnreachable(): boolean {
    const { unreachable, returned } = this.actor;
    if (unreachable.size === 0) return false;
    const silent = [...unreachable].flatMap((node) => this.table.actorsOn(node));
    return silent.some((actor) => !returned.has(actor));
  }

  private dropMessagesFrom(ranks: readonly number[]): void {
    const fresh = new Set(ranks.filter((rank) => !this.purged.has(rank)));
    if (fresh.size === 0) return;
    for (const rank of fresh) this.purged.add(rank);
    this.actor.mailbox.purge(this.context, ({ source }) => fresh.has(this.rankOf(source)), false);
  }

  private newSequence(validations: number): Sequence {
    return new Sequence(
      this,
      this.table.layout(this.blanks),
      deriveContext(this.context, validations),
    );
  }

  /** The mailbox asks this whether a pending operation must fail. */
  private errorFor(operation: Operation): Error | undefined {
    if (peerOf(operation) !== ANY) return this.peerError(operation);
    return "staysPosted" in operation ? undefined : this.wildcardError(false);
  }

  private readonly closingError = (): Error =>
    this.actor.isExpelled ? new ExpelledError() : this.isRevoked ? new RevokedError() : freed();

  private readonly onEvent = (event: ToActor): void => {
    if (["decided", "leave", "order"].includes(event.type)) return;
    if (event.type !== "revoked" || event.context === this.revokeContext) this.review();
  };

  /**
   * Applies the communicator's options to the deaths known now, and fails what can no longer
   * finish.
   */
  private review(): void {
    if (this.isFreed) this.free();
    const isPassive = this.isFreed || this.caller.hasReturned;
    const { errorScope, onFailure } = isPassive ? PASSIVE : this.settings;
    this.wildcardsAreSafe = false;
    const deaths = errorScope === "global" ? this.caller.dead.slice(this.deathsAtCreation) : [];
    const failed = this.unblanked(0);
    if (failed.length > 0 && onFailure === "abort") {
      return this.caller.io.die(`${nameRanks(failed)} of its communicator died (onFailure)`);
    }
    if (errorScope !== "local" && failed.length + deaths.length > 0) {
      this.markReported(failed);
      for (const actor of deaths) this.caller.told.add(actor);
      this.revoke();
    }
    if (this.isRevoked || this.actor.isExpelled) {
      this.close(this.closingError, false);
      // Without the listener this state can be garbage-collected. `failed` still works.
      if (onFailure !== "abort") this.caller.listeners.delete(this.onEvent);
      return;
    }
    this.actor.mailbox.review(this.context);
    this.sequence.review();
    for (const watcher of [...this.watchers]) watcher();
  }

  private close(error: () => Error, declines: boolean): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.caller.openComms--;
    this.actor.mailbox.close(this.context, error, declines);
    this.sequence.close(error, declines);
  }
}

function freed(): Error {
  return new SkeinError("FREED", "The communicator has been freed");
}

export function validated(): Error {
  return new SkeinError("VALIDATED", "The collective was still pending when validate was called");
}
