import type { Actor } from "../../actors/actor.ts";
import { type Operation, peerOf, Send } from "../../actors/operations.ts";
import { childContext } from "../../collectives/call.ts";
import type { Exchange } from "../../collectives/exchange.ts";
import { type Members, Sequence } from "../../collectives/sequence.ts";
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

/** A communicator that its rank is done with only fails what is still under way. */
const PASSIVE = { errorScope: "local", onFailure: "throw" } as const;

/** The state of a communicator at one rank, and the rules by which its operations fail. */
export class CommState implements Members {
  readonly actor: Actor;
  /** -1 in the channel to an intercommunicator's remote group. */
  readonly rank: number;
  readonly size: number;
  readonly blanks: Set<number>;
  /** Called after any news. Waits that outlive an error use it. */
  readonly watchers = new Set<() => void>();
  acked = 0;
  isFreed = false;
  /** Replaced by `validate`. */
  sequence: Sequence;
  private readonly failedRanks: number[] = [];
  private readonly failedSet = new Set<number>();
  /** The dead whose queued messages have been dropped. */
  private readonly purged = new Set<number>();
  private deathsSeen = 0;
  private readonly deathsAtCreation: number;
  private isClosed = false;
  private wildcardsAreSafe = false;

  constructor(
    readonly self: RankState,
    readonly table: RankTable,
    readonly context: number,
    readonly settings: Settings,
    blanks: Iterable<number> = [],
    /** The context whose revoke ends this one. An intercommunicator's two channels share it. */
    readonly revokeContext = context,
  ) {
    this.blanks = new Set(blanks);
    this.actor = self.actor;
    this.rank = table.rankOf(self.actor.id) ?? -1;
    this.size = table.actors.length;
    this.deathsAtCreation = self.dead.length;
    this.actor.mailbox.open(context, { judge: (operation) => this.errorFor(operation) });
    self.openComms++;
    this.sequence = this.newSequence(0);
    self.listeners.add(this.onEvent);
    this.review();
  }

  get isRevoked(): boolean {
    return this.actor.revoked.size > 0 && this.actor.revoked.has(this.revokeContext);
  }

  /** In order of discovery. */
  get failed(): readonly number[] {
    for (const { dead } = this.self; this.deathsSeen < dead.length; this.deathsSeen++) {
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
    this.self.io.later(ms, callback);
  }

  /** Throws unless `rank` is one of this communicator's. `action` is such as "send to". */
  checkRank(action: string, rank: unknown): number {
    return checkRank(action, rank, this.size);
  }

  /** The state of a communicator of `actors` that the running collective creates. */
  child(exchange: Exchange, actors: readonly ActorId[]): CommState {
    const { self, table, settings } = this;
    return new CommState(self, table.with(actors), childContext(exchange, actors), settings);
  }

  /** Like `child`, but with the same ranks and the same blanks as this one. */
  duplicate(exchange: Exchange, settings = this.settings): CommState {
    const { self, table, blanks } = this;
    return new CommState(self, table, childContext(exchange, table.actors), settings, blanks);
  }

  /** Why no operation but an agreement can start. */
  blockingError(): Error | undefined {
    if (this.isFreed) return freed();
    return this.isClosed ? this.closingError() : undefined;
  }

  collectiveObstacle(): Error | undefined {
    if (this.isClosed) return this.closingError();
    if (this.failed.length > this.blanks.size) return new ProcFailedError(this.unblanked(0));
    return this.hasUnreachable() ? new NoQuorumError() : undefined;
  }

  peerObstacle(operation: Operation): Error | undefined {
    const { actor } = this;
    const peer = peerOf(operation);
    // A rank that has returned still delivers what it had offered.
    const isFetching = !(operation instanceof Send) && operation.envelope !== undefined;
    if (actor.returned.size > 0 && actor.returned.has(peer) && !isFetching) {
      const rank = this.rankOf(peer);
      if (!this.hasFailed(rank)) return new RankExitedError([rank]);
    }
    if (actor.isGone(peer)) return new ProcFailedError([this.rankOf(peer)]);
    const isSilent = actor.unreachable.size > 0 && actor.unreachable.has(nodeOf(peer));
    return isSilent ? new NoQuorumError() : undefined;
  }

  /** Why an unmatched wildcard cannot be waited for. */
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

  /** Once an operation has raised for a dead rank, its queued messages are no longer received. */
  raised<E>(error: E): E {
    if (error instanceof ProcFailedError || error instanceof ProcFailedPendingError) {
      this.markReported(error.ranks);
      this.dropMessagesFrom(error.ranks);
    }
    return error;
  }

  /** Notes that the program knows of these deaths. */
  markReported(ranks: readonly number[]): void {
    for (const rank of ranks) this.self.told.add(this.actorOf(rank));
  }

  /** Takes in pending notices, and gives the program the ranks that are known to be dead. */
  pollFailed(): number[] {
    this.self.poll();
    this.markReported(this.failed);
    return [...this.failed];
  }

  revoke(): void {
    if (this.isRevoked) return;
    this.actor.sendToNode({ type: "revoke", context: this.revokeContext });
    this.actor.learn({ type: "revoked", context: this.revokeContext });
  }

  /** Turns dead ranks into blanks, and numbers the collectives afresh over the rest. */
  blank(ranks: number[], epoch: number): void {
    for (const rank of ranks) this.blanks.add(rank);
    if (this.isClosed) return;
    this.dropMessagesFrom(ranks);
    this.sequence.close(validated, false);
    this.sequence = this.newSequence(epoch);
  }

  /** A dead rank's first large message never came, so wildcards must pass over it and the rest. */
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

  /** Operations that are under way may finish. If there are any, closing waits for later news. */
  free(): void {
    this.isFreed = true;
    if (this.sequence.calls.size + this.actor.mailbox.operations(this.context).length > 0) return;
    this.close(freed, true);
    this.self.listeners.delete(this.onEvent);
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

  private newSequence(epoch: number): Sequence {
    return new Sequence(this, this.table.layout(this.blanks), deriveContext(this.context, epoch));
  }

  private errorFor(operation: Operation): Error | undefined {
    if (peerOf(operation) !== ANY) return this.peerObstacle(operation);
    return "staysPosted" in operation ? undefined : this.wildcardError(false);
  }

  private readonly closingError = (): Error =>
    this.actor.isExpelled ? new ExpelledError() : this.isRevoked ? new RevokedError() : freed();

  private readonly onEvent = (event: ToActor): void => {
    if (["decided", "leave", "order"].includes(event.type)) return;
    if (event.type !== "revoked" || event.context === this.revokeContext) this.review();
  };

  private review(): void {
    if (this.isFreed) this.free();
    const isPassive = this.isFreed || this.self.hasReturned;
    const { errorScope, onFailure } = isPassive ? PASSIVE : this.settings;
    this.wildcardsAreSafe = false;
    const deaths = errorScope === "global" ? this.self.dead.slice(this.deathsAtCreation) : [];
    const failed = this.unblanked(0);
    if (failed.length > 0 && onFailure === "abort") {
      return this.self.io.die(`${nameRanks(failed)} of its communicator died (onFailure)`);
    }
    if (errorScope !== "local" && failed.length + deaths.length > 0) {
      this.markReported(failed);
      for (const actor of deaths) this.self.told.add(actor);
      this.revoke();
    }
    if (this.isRevoked || this.actor.isExpelled) {
      this.close(this.closingError, false);
      // `failed` catches up when asked, so the communicator can now be garbage.
      if (onFailure !== "abort") this.self.listeners.delete(this.onEvent);
      return;
    }
    this.actor.mailbox.review(this.context);
    this.sequence.review();
    for (const watcher of [...this.watchers]) watcher();
  }

  private close(error: () => Error, declines: boolean): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.self.openComms--;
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
