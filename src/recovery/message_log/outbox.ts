import { MAX_PENDING_OPERATIONS } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import type { Determinants } from "./determinants.ts";
import { type LogChannel, LogTag, WINDOW_BYTES } from "./log_channel.ts";
import { costOf, LOGGED, type LoggedMessage, streamOf } from "./logged_message.ts";

interface Entry {
  message: LoggedMessage;
  /** How many determinants the buddies must hold before this message may leave. */
  after: number;
  /** Whether the send has resolved although the message is still waiting here. */
  isBuffered?: boolean;
  waiter?: PromiseWithResolvers<void>;
}

const SMALL_BYTES = 16 * 1024;

/**
 * The log of this rank's messages to one other rank. They leave as that rank's credit (the bytes
 * that it is willing to take) allows.
 */
export class Outbox {
  /** How many messages have ever been added. */
  written = 0;
  /** How many sends are waiting. */
  blocked = 0;
  /** The messages that have left in this epoch. They may have to be sent again in the next. */
  private sent = new Queue<Entry>();
  private waiting = new Queue<Entry>();
  /**
   * For each stream (see `streamOf`), how many of the waiting messages the receiver already has.
   * They are skipped.
   */
  private known = new Map<string, number>();
  /** Under rollback "none": how many messages have been forgotten because they arrived. */
  private dropped = 0;
  private sentBytes = 0;
  private limit = WINDOW_BYTES;
  private bufferedBytes = 0;

  constructor(
    private readonly dest: number,
    private readonly channel: LogChannel,
    private readonly determinants: Determinants,
  ) {}

  /** Logs a message. Returns a promise if the sender must wait, and otherwise undefined. */
  add(message: LoggedMessage): Promise<void> | undefined {
    if (this.blocked >= MAX_PENDING_OPERATIONS) {
      throw new RangeError("Cannot start another send: too many are unfinished");
    }
    const entry: Entry = { message, after: this.determinants.made };
    this.written++;
    this.waiting.push(entry);
    const sending = this.pump();
    if (this.waiting.length === 0) return sending;
    this.channel.poll();
    const cost = costOf(message);
    if (cost > SMALL_BYTES || this.bufferedBytes + cost > WINDOW_BYTES) {
      this.blocked++;
      return (entry.waiter = Promise.withResolvers()).promise;
    }
    entry.isBuffered = true;
    this.bufferedBytes += cost;
    return this.determinants.whenStable();
  }

  /** Sends as many waiting messages as it may, and returns the promise of the last send. */
  pump(): Promise<void> | undefined {
    const { channel, known, waiting } = this;
    let sending: Promise<void> | undefined;
    for (let entry; channel.epoch !== undefined && (entry = waiting.at(0));) {
      const { message } = entry;
      const stream = known.size > 0 ? streamOf(message, channel.replays) : "";
      const repeats = known.get(stream) ?? 0;
      const mustWait = entry.after > this.determinants.acked || this.sentBytes >= this.limit;
      if (repeats === 0 && mustWait) break;
      waiting.shift();
      if (message.flags & LOGGED || !channel.replays) this.sent.push(entry);
      if (repeats > 1) known.set(stream, repeats - 1);
      else if (repeats === 1) known.delete(stream);
      else this.sentBytes += costOf(message);
      sending = repeats > 0 ? undefined : channel.send(LogTag.Message, this.dest, message.bytes);
      this.release(entry, sending);
    }
    return sending;
  }

  /** Takes new credit. Under rollback "none", it also forgets the messages that have `arrived`. */
  credit(limit: number, arrived: number): void {
    this.limit = limit;
    for (; !this.channel.replays && this.dropped < arrived; this.dropped++) this.sent.shift();
    this.pump();
  }

  /** Queues the whole log again for a new epoch. `counts` says what the receiver already has. */
  rewind(counts: [string, number][]): void {
    for (let entry; (entry = this.waiting.shift());) this.sent.push(entry);
    [this.waiting, this.sent] = [this.sent, this.waiting];
    const fresh = counts.map(([stream, count]): [string, number] => [stream, count - this.dropped]);
    this.known = new Map(fresh.filter(([, count]) => count > 0));
    [this.sentBytes, this.limit] = [0, WINDOW_BYTES];
  }

  /** Forgets all messages. With `error`, the sends that are still waiting reject with it. */
  clear(error?: () => Error): void {
    for (let entry; (entry = this.waiting.shift());) {
      entry.waiter?.promise.catch(() => {});
      if (error) entry.waiter?.reject(error());
      this.release(entry);
    }
    this.sent = new Queue();
  }

  private release(entry: Entry, sending?: Promise<void>): void {
    if (entry.isBuffered) this.bufferedBytes -= costOf(entry.message);
    if (entry.waiter) this.blocked--;
    entry.waiter?.resolve(sending);
    entry.isBuffered = entry.waiter = undefined;
  }
}
