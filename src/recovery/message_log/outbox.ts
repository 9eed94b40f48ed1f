import { MAX_PENDING_OPERATIONS } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import type { Choices } from "./determinants.ts";
import { type Line, Word } from "./log_channel.ts";
import { costOf, type Letter, LOGGED, streamOf, WINDOW_BYTES } from "./logged_message.ts";

interface Entry {
  letter: Letter;
  /** How many choices must be safe before it leaves. */
  after: number;
  /** Whether its send has resolved though it has yet to leave. */
  isLoose?: boolean;
  waiter?: PromiseWithResolvers<void>;
}

const SMALL_BYTES = 16 * 1024;

/** The sender's log of its letters to one rank. They leave as that rank's credit allows. */
export class Outbox {
  /** How many letters it has ever been given. */
  written = 0;
  /** Those that have left in this epoch, and may have to leave again. */
  private gone = new Queue<Entry>();
  private waiting = new Queue<Entry>();
  /** For each stream, how many of the waiting letters the receiver has already. */
  private known = new Map<string, number>();
  private dropped = 0;
  private sentBytes = 0;
  private limit = WINDOW_BYTES;
  private looseBytes = 0;
  private blocked = 0;

  constructor(
    private readonly dest: number,
    private readonly line: Line,
    private readonly choices: Choices,
  ) {}

  add(letter: Letter): Promise<void> | undefined {
    if (this.blocked >= MAX_PENDING_OPERATIONS) {
      throw new RangeError("Cannot start another send: too many are unfinished");
    }
    const entry: Entry = { letter, after: this.choices.made };
    this.written++;
    this.waiting.push(entry);
    const sending = this.pump();
    if (this.waiting.length === 0) return sending;
    this.line.poll();
    const cost = costOf(letter);
    if (cost > SMALL_BYTES || this.looseBytes + cost > WINDOW_BYTES) {
      this.blocked++;
      return (entry.waiter = Promise.withResolvers()).promise;
    }
    entry.isLoose = true;
    this.looseBytes += cost;
    return this.choices.safe();
  }

  /** Returns the last send that it started. */
  pump(): Promise<void> | undefined {
    const { line, known, waiting } = this;
    let sending: Promise<void> | undefined;
    for (let entry; line.epoch !== undefined && (entry = waiting.at(0));) {
      const { letter } = entry;
      const stream = known.size > 0 ? streamOf(letter, line.replays) : "";
      const repeats = known.get(stream) ?? 0;
      if (repeats === 0 && (entry.after > this.choices.noted || this.sentBytes >= this.limit)) {
        break;
      }
      waiting.shift();
      if (letter.flags & LOGGED || !line.replays) this.gone.push(entry);
      if (repeats > 1) known.set(stream, repeats - 1);
      else if (repeats === 1) known.delete(stream);
      else this.sentBytes += costOf(letter);
      sending = repeats > 0 ? undefined : line.send(Word.Letter, this.dest, letter.bytes);
      this.release(entry, sending);
    }
    return sending;
  }

  /** `arrived` counts all the letters that the receiver has had, where nothing is replayed. */
  credit(limit: number, arrived: number): void {
    this.limit = limit;
    for (; !this.line.replays && this.dropped < arrived; this.dropped++) this.gone.shift();
    this.pump();
  }

  /** Starts again from the oldest letter, and passes over those that the receiver has. */
  rewind(counts: [string, number][]): void {
    for (let entry; (entry = this.waiting.shift());) this.gone.push(entry);
    [this.waiting, this.gone] = [this.gone, this.waiting];
    const fresh = counts.map(([stream, count]): [string, number] => [stream, count - this.dropped]);
    this.known = new Map(fresh.filter(([, count]) => count > 0));
    [this.sentBytes, this.limit] = [0, WINDOW_BYTES];
  }

  /** Forgets all letters: they have been received, or with `error` never will be. */
  clear(error?: () => Error): void {
    for (let entry; (entry = this.waiting.shift());) {
      entry.waiter?.promise.catch(() => {});
      if (error) entry.waiter?.reject(error());
      this.release(entry);
    }
    this.gone = new Queue();
  }

  private release(entry: Entry, sending?: Promise<void>): void {
    if (entry.isLoose) this.looseBytes -= costOf(entry.letter);
    if (entry.waiter) this.blocked--;
    entry.waiter?.resolve(sending);
    entry.isLoose = entry.waiter = undefined;
  }
}
