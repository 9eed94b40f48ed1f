/**
 * Numbers a communicator's collectives, and guarantees that no member waits for ever for one that
 * has failed a call or has made a different call.
 *
 * All members must make their calls in the same order, so a call's number is the tag of its
 * messages. Each message also carries the call's stamp (stamp.ts). Trouble is found in three ways:
 *
 * - A message arrives whose stamp differs from the local call's. That raises `MISMATCH`.
 * - Different calls wait for each other without any message. After a second, a waiting member sends
 *   its stamp to those it waits for, and they compare. So does a member that is instead in an
 *   agreement or a checkpoint, which all must call in the same order too.
 * - A call fails at one member, which sends an alarm to all others. Deaths need no alarm, because
 *   every member gets the notice.
 *
 * Members run at different speeds. So an alarm about a call that is still to come is kept until
 * that call starts, and the stamps of finished calls are remembered for late comparisons.
 */
import type { Actor } from "../actors/actor.ts";
import type { Mailbox } from "../actors/mailbox.ts";
import { type Envelope, type Operation, peerOf } from "../actors/operations.ts";
import { listen, post } from "../actors/posting.ts";
import { ProcFailedError, RankExitedError, SkeinError } from "../wire/errors.ts";
import { type ActorId, ANY } from "../wire/ids.ts";
import { COLLECTIVE_HISTORY, MAX_TAG, STAMP_CHECK_MS } from "../wire/limits.ts";
import { type Alarm, alarmFor, errorFrom } from "./alarms.ts";
import { Call, type CallOwner } from "./call.ts";
import type { Exchange } from "./exchange.ts";
import type { Forest, Layout, Tree } from "./layout.ts";
import { meetAtOnce } from "./shared/at_once.ts";
import type { Block } from "./shared/block.ts";
import { LocalGroup } from "./shared/local_group.ts";
import { describeStamp, stampOf } from "./stamp.ts";

/** A call that needs all members, but is not one of the sequence's. */
export interface OtherCall {
  /** What the member does, as in "rank 0 called agree()". */
  action: string;
  /** For an agreement, how many came before it. A member that has begun more is past this one. */
  agreement?: number;
  /** A sentence to end the error with. */
  advice?: string;
}

/** The communicator, as its collectives see it. */
export interface CollectiveGroup {
  readonly actor: Actor;
  readonly rank: number;
  readonly agreements: number;
  /** The call that this member is waiting in, if it is not one of the sequence's. */
  readonly otherCall: OtherCall | undefined;
  actorOf(rank: number): ActorId;
  rankOf(actor: ActorId): number;
  /** Why no collective can run now: a revoke, or a member's death. */
  collectiveError(): Error | undefined;
  /** Why an operation with this peer cannot finish. */
  peerError(operation: Operation): Error | undefined;
  /** Records that the program is about to be given this error, and returns the error. */
  raised<E>(error: E): E;
  later(ms: number, callback: () => void): void;
}

const CACHED_TREES = 64;

/** The collectives of one communicator at one member. */
export class Sequence implements CallOwner {
  readonly mailbox: Mailbox;
  readonly me: number;
  readonly calls = new Map<number, Call>();
  readonly local: LocalGroup | undefined;
  private count = 0;
  /** The calls that wait for the earlier ones to end. */
  private readonly turns = new Map<Call, () => void>();
  private readonly history: number[] = [];
  /** Alarms about calls that this member has yet to make. */
  private readonly early = new Map<number, [ActorId, Alarm][]>();
  /** A mismatch that came to light after its call had ended here. It fails the next call. */
  private lateMismatch: Error | undefined;
  private readonly trees = new Map<number, Tree>();
  private ownForest: Forest | undefined;
  private hasTimer = false;
  private hasNewWaits = false;

  /** Uses `context` for data and the number after it for alarms. */
  constructor(
    private readonly members: CollectiveGroup,
    readonly layout: Layout,
    readonly context: number,
  ) {
    this.mailbox = members.actor.mailbox;
    this.me = layout.memberOf(members.rank)!;
    const memory = members.actor.endpoint.shared;
    const near = memory && this.me !== undefined ? layout.nodeMembers(this.me) : [];
    this.local = near.length < 2 ? undefined : new LocalGroup({
      memory: memory!,
      context,
      members: near,
      actors: near.map((member) => this.actorOf(member)),
      me: this.me,
      isWhole: near.length === layout.size,
      count: () => this.count,
    });
    this.mailbox.open(context, {
      errorFor: (operation) => members.peerError(operation),
      isStray: (envelope) => this.isStray(envelope),
    });
    listen(members.actor, context + 1, (alarm, from) => this.onAlarm(from, alarm as Alarm));
  }

  /** The number of the next call. */
  get next(): number {
    return this.count;
  }

  /** Runs the next call. If `algorithm` throws, the members that still wait get the error too. */
  async run<T>(stamp: number, algorithm: (exchange: Exchange) => Promise<T>): Promise<T> {
    const seq = this.count++;
    const call = new Call(this, seq % MAX_TAG, stamp, this.members.agreements);
    this.history[seq % COLLECTIVE_HISTORY] = stamp;
    this.calls.set(call.seq, call);
    try {
      const obstacle = this.members.collectiveError() ?? this.takeLateMismatch();
      if (obstacle !== undefined) throw obstacle;
      if (this.early.size > 0) {
        for (const [from, alarm] of this.early.get(seq) ?? []) this.onAlarm(from, alarm);
        if (call.failure !== undefined) throw call.failure.error;
      }
      const result = await algorithm(call);
      const sending = call.sent();
      if (sending !== undefined) await sending;
      return result;
    } catch (error) {
      call.fail(error);
      // A member that has returned may have made another call first, which only its cell shows.
      const mismatch = call.failure!.error instanceof RankExitedError &&
        this.mismatchInBlock(seq, stamp);
      if (mismatch) call.failure = { error: mismatch };
      this.raiseAlarm(seq, call.failure!.error);
      this.mailbox.purge(this.context, ({ tag }) => tag === call.seq, false);
      throw this.members.raised(call.failure!.error);
    } finally {
      this.calls.delete(call.seq);
      this.early.delete(seq);
      this.ended(call.seq);
    }
  }

  /**
   * Tries to run the next call without waiting, as shared/at_once.ts describes. If that succeeds, it
   * returns the block that has all members' parts, for `end`. Otherwise the call has yet to be `run`.
   */
  meet(stamp: number, data: number | Float64Array | undefined): Block | undefined {
    const { local, count } = this;
    if (local === undefined || local.block === undefined || !local.isDirect) return undefined;
    const isCalm = this.calls.size + this.early.size === 0 && this.lateMismatch === undefined &&
      this.members.collectiveError() === undefined;
    const { block } = local;
    return isCalm && block.isUsedFor(count) && meetAtOnce(local, block, count, stamp, data)
      ? block
      : undefined;
  }

  /** Ends a call that `meet` has run, after which the others may overwrite their parts. */
  end(stamp: number): void {
    const seq = this.count++;
    this.history[seq % COLLECTIVE_HISTORY] = stamp;
    this.noteTraffic();
    this.ended(seq % MAX_TAG);
  }

  turnOf(call: Call): Promise<void> | undefined {
    if (this.oldest === call) return undefined;
    return new Promise((resolve) => this.turns.set(call, resolve));
  }

  noteTraffic(): void {
    this.members.actor.noteTraffic();
  }

  /** Fails the calls that can no longer finish. Call it after every event from the node. */
  review(): void {
    if (this.calls.size + this.early.size === 0) return;
    for (const [from, alarm] of [...this.early.values()].flat()) this.answerWithDeath(from, alarm);
    const obstacle = this.members.collectiveError();
    if (obstacle === undefined) this.mailbox.review(this.context);
    else for (const call of this.calls.values()) call.fail(obstacle);
    this.compareOtherCall();
  }

  close(error: () => Error, declines: boolean): void {
    for (const call of this.calls.values()) call.fail(error());
    this.mailbox.close(this.context, error, declines);
    this.mailbox.close(this.context + 1, error, true);
  }

  actorOf(member: number): ActorId {
    return this.members.actorOf(this.layout.ranks[member]);
  }

  tree(root: number): Tree {
    let tree = this.trees.get(root);
    if (tree === undefined) {
      if (this.trees.size >= CACHED_TREES) this.trees.clear();
      this.trees.set(root, tree = this.layout.tree(this.me, root));
    }
    return tree;
  }

  forest(): Forest {
    return this.ownForest ??= this.layout.forest(this.me);
  }

  onWait(): void {
    this.hasNewWaits = true;
    if (this.hasTimer) return;
    this.hasTimer = true;
    const before = this.count;
    this.members.later(STAMP_CHECK_MS, () => this.checkStamps(before));
  }

  mismatch(ownStamp: number, other: ActorId, otherStamp: number): Error {
    return this.mismatchWith({ action: actionOf(ownStamp) }, other, otherStamp);
  }

  mismatchInBlock(seq: number, ownStamp: number): Error | undefined {
    const { block, members } = this.local ?? {};
    for (let index = 0; index < (block?.size ?? 0); index++) {
      if (!block!.hasPosted(index, seq)) continue;
      const stamp = block!.stampAt(block!.payloadAt(index, seq));
      if (stamp !== ownStamp) return this.mismatch(ownStamp, this.actorOf(members![index]), stamp);
    }
    return undefined;
  }

  private get oldest(): Call | undefined {
    return this.calls.size === 0 ? undefined : this.calls.values().next().value;
  }

  private ended(tag: number): void {
    const { oldest } = this;
    this.local?.block?.raiseFloor(oldest === undefined ? this.count : this.fullSeq(oldest.seq));
    if (oldest !== undefined) {
      this.turns.get(oldest)?.();
      this.turns.delete(oldest);
    }
    if (this.mailbox.peek(this.context, ANY, tag) !== undefined) {
      this.mailbox.purge(this.context, (envelope) => this.isStray(envelope), false);
    }
  }

  private mismatchWith({ action, advice }: OtherCall, other: ActorId, otherStamp: number): Error {
    const [rank, otherRank] = [this.members.rank, this.members.rankOf(other)];
    const calls = [`rank ${rank} ${action}`, `rank ${otherRank} ${actionOf(otherStamp)}`];
    if (otherRank < rank) calls.reverse();
    const text = `The ranks' collectives do not match: ${calls.join(" but ")}`;
    return new SkeinError("MISMATCH", advice === undefined ? text : `${text}. ${advice}`);
  }

  /**
   * Fails a call that another member has long waited in, if this one is in an `OtherCall` in its
   * place. The call then counts as made here too, so that the numbers of later ones still agree.
   */
  private compareOtherCall(): void {
    const own = this.members.otherCall;
    if (own === undefined || this.members.collectiveError() !== undefined) return;
    for (const [seq, alarms] of this.early) {
      if (seq < this.count || alarms.some(([, { type }]) => type === "failed")) continue;
      for (const [from, alarm] of alarms) {
        if (alarm.type !== "stampCheck" || alarm.agreements > (own.agreement ?? Infinity)) continue;
        for (; this.count <= seq; this.count++) {
          this.history[this.count % COLLECTIVE_HISTORY] = FAILED;
          this.early.delete(this.count);
        }
        this.mailbox.purge(this.context, (envelope) => this.isStray(envelope), true);
        return this.raiseAlarm(seq, this.mismatchWith(own, from, alarm.stamp));
      }
    }
  }

  /**
   * Sends the stamp of each call numbered below `before` to the members that it waits for. Two
   * different calls may be waiting for each other, with no message to reveal the mismatch.
   */
  private checkStamps(before: number): void {
    this.hasTimer = false;
    for (const call of this.calls.values()) {
      const seq = this.fullSeq(call.seq);
      if (seq >= before) continue;
      for (const peer of new Set([...call.operations].map(peerOf))) {
        const { stamp, agreements } = call;
        this.sendAlarm(peer, { type: "stampCheck", seq, stamp, agreements });
      }
    }
    const hasYoung = [...this.calls.keys()].some((tag) => this.fullSeq(tag) >= before);
    const again = this.calls.size > 0 && (this.hasNewWaits || hasYoung);
    if (again) this.onWait();
    this.hasNewWaits = false;
  }

  private onAlarm(from: ActorId, alarm: Alarm): void {
    const { seq } = alarm;
    if (this.answerWithDeath(from, alarm)) return;
    if (seq >= this.count) {
      const kept = (this.early.get(seq) ?? []).filter(([other, { type }]) =>
        other !== from || type !== alarm.type
      );
      this.early.set(seq, [...kept, [from, alarm]]);
      return this.compareOtherCall();
    }
    const call = this.calls.get(seq % MAX_TAG);
    if (alarm.type === "failed") {
      const error = errorFrom(alarm);
      REMOTE_ERRORS.add(error);
      call?.fail(error);
    } else this.compare(seq, from, alarm.stamp);
  }

  /**
   * Answers a stamp check with the death that this member knows of, if any, and returns whether it
   * did. The notice is not always enough: a rank whose node dies just as the rank returns counts as
   * dead for some members and as returned for others.
   */
  private answerWithDeath(from: ActorId, alarm: Alarm): boolean {
    const obstacle = alarm.type === "stampCheck" && this.members.collectiveError();
    if (!(obstacle instanceof ProcFailedError)) return false;
    this.sendAlarm(from, alarmFor(obstacle, alarm.seq, this.members.rank));
    return true;
  }

  /**
   * Compares another member's stamp for call `seq` with this one's. Raises and returns any
   * mismatch.
   */
  private compare(seq: number, other: ActorId, otherStamp: number): Error | undefined {
    const call = this.calls.get(seq % MAX_TAG);
    const isRemembered = this.count - seq <= COLLECTIVE_HISTORY;
    const stamp = call?.stamp ??
      (isRemembered ? this.history[seq % COLLECTIVE_HISTORY] : otherStamp);
    if (stamp === otherStamp || stamp === FAILED) return undefined;
    const error = this.mismatch(stamp, other, otherStamp);
    if (call !== undefined) call.fail(error);
    else this.raiseAlarm(seq, error);
    return error;
  }

  private isStray({ tag, source, stamp }: Envelope): boolean {
    const seq = this.fullSeq(tag);
    if (seq >= this.count) return false;
    const call = this.calls.get(tag);
    if (call !== undefined && call.failure === undefined && call.stamp === stamp) return false;
    const error = this.compare(seq, source, stamp);
    if (call === undefined) this.lateMismatch ??= error;
    return true;
  }

  /** Tags wrap around at `MAX_TAG`. Returns the number of the nearest call that has this tag. */
  fullSeq(tag: number): number {
    return tag + MAX_TAG * Math.round((this.count - tag) / MAX_TAG);
  }

  private takeLateMismatch(): Error | undefined {
    const error = this.lateMismatch;
    this.lateMismatch = undefined;
    return error;
  }

  private raiseAlarm(seq: number, error: unknown): void {
    // The program hears of this failure, so the call's leftover messages must not raise a mismatch
    // too.
    this.history[seq % COLLECTIVE_HISTORY] = FAILED;
    if (REMOTE_ERRORS.has(error as object) || this.members.actor.isExpelled) return;
    if (this.members.collectiveError() instanceof ProcFailedError) return;
    const alarm = alarmFor(error, seq, this.members.rank);
    for (let member = 0; member < this.layout.size; member++) {
      if (member !== this.me) this.sendAlarm(this.actorOf(member), alarm);
    }
  }

  private sendAlarm(actor: ActorId, alarm: Alarm): void {
    post(this.members.actor, this.context + 1, actor, alarm);
  }
}

function actionOf(stamp: number): string {
  return stamp === stampOf("return") ? "returned" : `called ${describeStamp(stamp)}`;
}

/** Errors that arrived in an alarm. Their sender has told everyone, so they are not sent on. */
const REMOTE_ERRORS = new WeakSet<object>();
/** Replaces the stamp of a failed call in the history. */
const FAILED = -1;
