import { ANY } from "../../wire/ids.ts";
import { MAX_PENDING_OPERATIONS } from "../../wire/limits.ts";
import { type LogChannel, LogTag, WINDOW_BYTES } from "./log_channel.ts";
import { costOf, dropBefore, LOGGED, type LoggedMessage, streamOf } from "./logged_message.ts";

/** A receive or a probe that is waiting. Sources are world ranks. */
export interface PostedReceive {
  commId: number;
  members: readonly number[];
  source: number;
  tag: number;
  peeks: boolean;
  matched(message: LoggedMessage, source: number): void;
  failed(error: Error): void;
}

interface SenderState {
  /** How many messages have arrived in each stream (see `streamOf`). */
  counts: Map<string, number>;
  queuedBytes: number;
  /** How many bytes have arrived in this epoch, and how many the sender may send in it. */
  arrivedBytes: number;
  limit: number;
}

interface Arrival {
  message: LoggedMessage;
  source: number;
}

function fits({ commId, source, tag }: PostedReceive, { message, source: from }: Arrival): boolean {
  return commId === message.commId && (source === ANY || source === from) &&
    (tag === ANY ? message.tag >= 0 : tag === message.tag);
}

/**
 * Matches arriving messages with receives, and gives senders credit as their messages are taken.
 */
export class Inbox {
  readonly posted = new Set<PostedReceive>();
  readonly queue = new Set<Arrival>();
  private readonly senders = new Map<number, SenderState>();
  /** The senders that have used up their credit. */
  private readonly stalled = new Set<number>();

  private discards = false;

  constructor(private readonly channel: LogChannel) {}

  countsOf(source: number): [string, number][] {
    return [...this.senders.get(source)?.counts ?? []];
  }

  post(receive: PostedReceive): void {
    if (this.posted.size >= MAX_PENDING_OPERATIONS) {
      throw new RangeError("Cannot post another receive: too many are unfinished");
    }
    for (const arrival of this.queue) {
      if (!fits(receive, arrival)) continue;
      if (!receive.peeks) this.take(arrival);
      return receive.matched(arrival.message, arrival.source);
    }
    this.posted.add(receive);
    for (const source of [...this.stalled]) this.grant(source);
  }

  arrive(source: number, message: LoggedMessage): void {
    const sender = this.sender(source);
    const { replays } = this.channel;
    const stream = streamOf(message, replays);
    if (message.flags & LOGGED || !replays) {
      sender.counts.set(stream, (sender.counts.get(stream) ?? 0) + 1);
    }
    sender.arrivedBytes += costOf(message);
    sender.queuedBytes += costOf(message);
    const arrival = { message, source };
    if (this.discards) return this.take(arrival);
    this.queue.add(arrival);
    for (const receive of this.posted) {
      if (!fits(receive, arrival)) continue;
      this.posted.delete(receive);
      if (!receive.peeks) this.take(arrival);
      receive.matched(message, source);
      if (!receive.peeks) return;
    }
    this.grant(source);
  }

  /** Starts a new epoch, in which every sender has its full credit again. */
  bind(): void {
    this.stalled.clear();
    for (const sender of this.senders.values()) {
      [sender.arrivedBytes, sender.limit] = [0, WINDOW_BYTES];
    }
  }

  advance(): void {
    if (!this.channel.replays) return;
    for (const { counts } of this.senders.values()) dropBefore(this.channel.interval, counts);
  }

  /** Drops all messages from now on, so that no sender waits for a body that has returned. */
  discardAll(): void {
    this.discards = true;
    for (const arrival of this.queue) this.take(arrival);
  }

  forget(source: number): void {
    for (const arrival of this.queue) if (arrival.source === source) this.queue.delete(arrival);
    this.senders.delete(source);
  }

  /** Fails each waiting receive for which `errorFor` returns an error. */
  review(errorFor: (receive: PostedReceive) => Error | undefined): void {
    for (const receive of this.posted) {
      const error = errorFor(receive);
      if (error === undefined) continue;
      this.posted.delete(receive);
      receive.failed(error);
    }
  }

  private take(arrival: Arrival): void {
    this.queue.delete(arrival);
    this.sender(arrival.source).queuedBytes -= costOf(arrival.message);
    this.grant(arrival.source);
  }

  /**
   * Sends new credit when it is due. A waiting receive may need a message that the sender cannot
   * send because unreceived ones have used up its credit. The sender then gets more, even though
   * the queue is full.
   */
  private grant(source: number): void {
    const sender = this.sender(source);
    const isStalled = sender.arrivedBytes >= sender.limit;
    const isAwaited = isStalled &&
      [...this.posted].some((receive) => receive.source === ANY || receive.source === source);
    const limit = sender.arrivedBytes + WINDOW_BYTES - (isAwaited ? 0 : sender.queuedBytes);
    if (isStalled ? limit > sender.arrivedBytes : limit - sender.limit >= WINDOW_BYTES / 2) {
      sender.limit = limit;
      this.stalled.delete(source);
      this.channel.send(LogTag.Credit, source, [limit, sender.counts.get("") ?? 0]);
    } else if (isStalled) this.stalled.add(source);
  }

  private sender(source: number): SenderState {
    if (!this.senders.has(source)) {
      const sender = { counts: new Map(), queuedBytes: 0, arrivedBytes: 0, limit: WINDOW_BYTES };
      this.senders.set(source, sender);
    }
    return this.senders.get(source)!;
  }
}
