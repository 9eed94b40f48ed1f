/**
 * The origin's side of one-sided communication (RMA).
 *
 * Every operation ends exactly once: with the target's reply, or with the error that says why none
 * will come. Operations to one target leave in order over an ordered link, so they are served in
 * order, and waiting for the latest batch waits for all. Only a bounded number of bytes is in
 * flight to each target. The rest waits here.
 */
import { NO_BYTES } from "../../wire/bytes.ts";
import { NoQuorumError, ProcFailedError, RankExitedError, SkeinError } from "../../wire/errors.ts";
import { type Frame, Kind, newFrame } from "../../wire/frame.ts";
import { actorId, nodeOf } from "../../wire/ids.ts";
import {
  BULK_WINDOW_BYTES,
  ENVELOPE_BYTES,
  MAX_PENDING_OPERATIONS,
  WINDOW_QUEUE_BYTES,
} from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import type { CommState } from "../state/comm_state.ts";
import { Reply } from "./target.ts";

/** One frame's worth of an access. `Access` in `target.ts` says what its numbers mean. */
export interface RmaOperation {
  access: number;
  offset?: number;
  note?: number;
  /** A view of the caller's array. It is copied only if it cannot be sent at once. */
  body?: Uint8Array;
  /** Where the reply's bytes go. */
  into?: Uint8Array;
}

interface Pending extends RmaOperation {
  target: number;
  cost: number;
  done(error?: Error): void;
}

/** The accesses to one target. They are sent, and served, in order. */
interface Peer {
  waiting: Queue<Pending>;
  queuedBytes: number;
  inFlightBytes: number;
  /** Settles when the latest batch has ended. */
  last: Promise<unknown>;
  /** The first failure that no synchronisation has reported. */
  failure?: Error;
}

export class RmaOrigin {
  private readonly peers = new Map<number, Peer>();
  private readonly inFlight = new Map<number, Pending>();
  private lastId = 0;
  private count = 0;

  constructor(private readonly state: CommState) {}

  /** Starts a batch of operations. Resolves when all have been served, or with the first error. */
  start(target: number, operations: RmaOperation[]): Promise<Error | undefined> {
    const blocker = this.blocker(target);
    const peer = this.peer(target);
    if (this.count >= MAX_PENDING_OPERATIONS || peer.queuedBytes > WINDOW_QUEUE_BYTES) {
      throw new RangeError("Cannot start another access: too many are unfinished. Flush first");
    }
    const { promise, resolve } = Promise.withResolvers<Error | undefined>();
    let left = operations.length;
    const done = (error?: Error): void => {
      peer.failure ??= error;
      if (error !== undefined || --left <= 0) resolve(error);
    };
    if (blocker !== undefined || left === 0) done(blocker);
    for (const operation of blocker === undefined ? operations : []) {
      const cost = ENVELOPE_BYTES + (operation.body?.length ?? 0) + (operation.into?.length ?? 0);
      peer.waiting.push({ ...operation, target, cost, done });
      peer.queuedBytes += cost;
      this.addToCount(1);
    }
    if (operations.length > 0) peer.last = promise;
    this.pump(peer);
    // The caller may change its array once this returns, so whatever must wait is copied.
    const firstNew = Math.max(0, peer.waiting.length - operations.length);
    for (let at = firstNew; at < peer.waiting.length; at++) {
      const waiting = peer.waiting.at(at)!;
      waiting.body &&= new Uint8Array(waiting.body);
    }
    this.state.actor.endpoint.expect();
    return promise;
  }

  /** Waits for all accesses to these targets, and then throws the first failure among them. */
  async flush(targets: Iterable<number> = this.peers.keys()): Promise<void> {
    const peers = [...targets].map((target) => this.peer(target));
    await Promise.all(peers.map((peer) => peer.last));
    const failure = peers.find((peer) => peer.failure)?.failure ?? this.state.blockingError();
    for (const peer of peers) peer.failure = undefined;
    if (failure !== undefined) throw this.state.raised(failure);
  }

  /** The caller has been given this error, so the next synchronisation need not repeat it. */
  reported(target: number, error: Error): Error {
    const peer = this.peer(target);
    if (peer.failure === error) peer.failure = undefined;
    return this.state.raised(error);
  }

  /** Handles the target's reply to one operation. */
  receive({ id, tag, body, stamp }: Frame): void {
    const pending = this.inFlight.get(id);
    if (pending === undefined) return;
    let error: Error | undefined;
    if (tag === Reply.Done) pending.into?.set(body);
    else if (tag === Reply.HolderReturned) error = new RankExitedError([this.state.rankOf(stamp)]);
    else if (tag === Reply.HolderDied) {
      this.state.caller.markDead(stamp);
      error = new ProcFailedError([this.state.rankOf(stamp)]);
    } else error = new SkeinError("FREED", `Rank ${pending.target} has freed the window`);
    this.finish(id, pending, error);
    this.pump(this.peer(pending.target));
  }

  /**
   * Fails the operations whose target can no longer answer. Call it after every event from the
   * node.
   */
  review(): void {
    for (const [id, pending] of this.inFlight) {
      const blocker = this.blocker(pending.target);
      if (blocker !== undefined) this.finish(id, pending, blocker);
    }
    for (const [target, peer] of this.peers) {
      const blocker = peer.waiting.length > 0 ? this.blocker(target) : undefined;
      for (let pending; blocker && (pending = peer.waiting.shift());) {
        peer.queuedBytes -= pending.cost;
        this.addToCount(-1);
        pending.done(blocker);
      }
    }
  }

  private blocker(target: number): Error | undefined {
    const { state } = this;
    const { returned, unreachable } = state.actor;
    const actor = state.actorOf(target);
    const closed = state.blockingError();
    if (closed !== undefined) return closed;
    if (state.hasFailed(target)) return new ProcFailedError([target]);
    if (returned.has(actor)) return new RankExitedError([target]);
    return unreachable.has(nodeOf(actor)) ? new NoQuorumError() : undefined;
  }

  private finish(id: number, pending: Pending, error: Error | undefined): void {
    this.inFlight.delete(id);
    this.peer(pending.target).inFlightBytes -= pending.cost;
    this.addToCount(-1);
    pending.done(error);
  }

  /** Sends waiting operations as far as flow control allows. */
  private pump(peer: Peer): void {
    const { actor, context } = this.state;
    while (peer.waiting.length > 0 && peer.inFlightBytes < BULK_WINDOW_BYTES) {
      const pending = peer.waiting.shift()!;
      const { access: tag, offset: size = 0, note = 0, body = NO_BYTES, cost } = pending;
      const stamp = this.state.actorOf(pending.target);
      const id = this.lastId = this.lastId % 0x7fffffff + 1;
      peer.queuedBytes -= cost;
      peer.inFlightBytes += cost;
      this.inFlight.set(id, pending);
      const frame = newFrame(Kind.Access, actor.id, actorId(nodeOf(stamp)));
      actor.endpoint.send(Object.assign(frame, { context, tag, id, size, note, stamp, body }));
    }
  }

  private addToCount(change: number): void {
    this.count += change;
    this.state.actor.accesses += change;
  }

  private peer(target: number): Peer {
    let peer = this.peers.get(target);
    if (peer === undefined) {
      peer = { waiting: new Queue(), queuedBytes: 0, inFlightBytes: 0, last: Promise.resolve() };
      this.peers.set(target, peer);
    }
    return peer;
  }
}
