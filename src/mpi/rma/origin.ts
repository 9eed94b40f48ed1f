/** The origin's side of a window: accesses on their way, under flow control, and how they fail. */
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
import { Result } from "./target.ts";

export interface Order {
  access: number;
  offset?: number;
  note?: number;
  /** Borrowed until it is sent. */
  body?: Uint8Array;
  /** Where the reply's bytes go. */
  into?: Uint8Array;
}

interface Pending extends Order {
  target: number;
  cost: number;
  done(error?: Error): void;
}

/** The accesses to one target. They are sent, and served, in order. */
interface Lane {
  queue: Queue<Pending>;
  queuedBytes: number;
  flyingBytes: number;
  /** The end of the latest batch. */
  last: Promise<unknown>;
  /** The first failure that no synchronisation has reported. */
  failure?: Error;
}

export class RmaOrigin {
  private readonly lanes = new Map<number, Lane>();
  private readonly flying = new Map<number, Pending>();
  private lastId = 0;
  private count = 0;

  constructor(private readonly channel: CommState) {}

  /** Resolves with the batch's first error, if any, once all of it has been served. */
  start(target: number, orders: Order[]): Promise<Error | undefined> {
    const obstacle = this.obstacle(target);
    const lane = this.lane(target);
    if (this.count >= MAX_PENDING_OPERATIONS || lane.queuedBytes > WINDOW_QUEUE_BYTES) {
      throw new RangeError("Cannot start another access: too many are unfinished. Flush first");
    }
    const { promise, resolve } = Promise.withResolvers<Error | undefined>();
    let left = orders.length;
    const done = (error?: Error): void => {
      lane.failure ??= error;
      if (error !== undefined || --left <= 0) resolve(error);
    };
    if (obstacle !== undefined || left === 0) done(obstacle);
    for (const order of obstacle === undefined ? orders : []) {
      const cost = ENVELOPE_BYTES + (order.body?.length ?? 0) + (order.into?.length ?? 0);
      lane.queue.push({ ...order, target, cost, done });
      lane.queuedBytes += cost;
      this.tally(1);
    }
    if (orders.length > 0) lane.last = promise;
    this.pump(lane);
    // What has to wait no longer borrows the caller's array.
    for (let at = Math.max(0, lane.queue.length - orders.length); at < lane.queue.length; at++) {
      const waiting = lane.queue.at(at)!;
      waiting.body &&= new Uint8Array(waiting.body);
    }
    this.channel.actor.endpoint.expect();
    return promise;
  }

  /** Waits for all accesses to these targets, and then throws the first failure among them. */
  async flush(targets: Iterable<number> = this.lanes.keys()): Promise<void> {
    const lanes = [...targets].map((target) => this.lane(target));
    await Promise.all(lanes.map((lane) => lane.last));
    const failure = lanes.find((lane) => lane.failure)?.failure ?? this.channel.blockingError();
    for (const lane of lanes) lane.failure = undefined;
    if (failure !== undefined) throw this.channel.raised(failure);
  }

  /** The caller has been given this error, so the next synchronisation need not repeat it. */
  reported(target: number, error: Error): Error {
    const lane = this.lane(target);
    if (lane.failure === error) lane.failure = undefined;
    return this.channel.raised(error);
  }

  receive({ id, tag, body, stamp }: Frame): void {
    const pending = this.flying.get(id);
    if (pending === undefined) return;
    if (tag === Result.Done) pending.into?.set(body);
    const holder = [this.channel.rankOf(stamp)];
    if (tag === Result.HolderDied) this.channel.self.bury(stamp);
    this.land(
      id,
      tag === Result.Done
        ? undefined
        : tag === Result.HolderDied
        ? new ProcFailedError(holder)
        : tag === Result.HolderReturned
        ? new RankExitedError(holder)
        : new SkeinError("FREED", `Rank ${pending.target} has freed the window`),
    );
    this.pump(this.lane(pending.target));
  }

  /** Call after any news. */
  review(): void {
    for (const [id, { target }] of this.flying) {
      const obstacle = this.obstacle(target);
      if (obstacle !== undefined) this.land(id, obstacle);
    }
    for (const [target, lane] of this.lanes) {
      const obstacle = lane.queue.length > 0 ? this.obstacle(target) : undefined;
      for (let pending; obstacle && (pending = lane.queue.shift());) {
        lane.queuedBytes -= pending.cost;
        this.tally(-1);
        pending.done(obstacle);
      }
    }
  }

  obstacle(target: number): Error | undefined {
    const { channel } = this;
    const { returned, unreachable } = channel.actor;
    const peer = channel.actorOf(target);
    const closed = channel.blockingError();
    if (closed !== undefined) return closed;
    if (channel.hasFailed(target)) return new ProcFailedError([target]);
    if (returned.has(peer)) return new RankExitedError([target]);
    return unreachable.has(nodeOf(peer)) ? new NoQuorumError() : undefined;
  }

  private land(id: number, error: Error | undefined): void {
    const pending = this.flying.get(id);
    if (pending === undefined) return;
    this.flying.delete(id);
    this.lane(pending.target).flyingBytes -= pending.cost;
    this.tally(-1);
    pending.done(error);
  }

  private pump(lane: Lane): void {
    const { actor, context } = this.channel;
    while (lane.queue.length > 0 && lane.flyingBytes < BULK_WINDOW_BYTES) {
      const pending = lane.queue.shift()!;
      const { access: tag, offset: size = 0, note = 0, body = NO_BYTES, cost } = pending;
      const stamp = this.channel.actorOf(pending.target);
      const id = this.lastId = this.lastId % 0x7fffffff + 1;
      lane.queuedBytes -= cost;
      lane.flyingBytes += cost;
      this.flying.set(id, pending);
      const frame = newFrame(Kind.Access, actor.id, actorId(nodeOf(stamp)));
      actor.endpoint.send(Object.assign(frame, { context, tag, id, size, note, stamp, body }));
    }
  }

  private tally(change: number): void {
    this.count += change;
    this.channel.actor.accesses += change;
  }

  private lane(target: number): Lane {
    let lane = this.lanes.get(target);
    if (lane === undefined) {
      lane = { queue: new Queue(), queuedBytes: 0, flyingBytes: 0, last: Promise.resolve() };
      this.lanes.set(target, lane);
    }
    return lane;
  }
}
