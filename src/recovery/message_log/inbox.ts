import { ANY } from "../../wire/ids.ts";
import { MAX_PENDING_OPERATIONS } from "../../wire/limits.ts";
import { type Line, Word } from "./log_channel.ts";
import { costOf, type Letter, LOGGED, streamOf, WINDOW_BYTES } from "./logged_message.ts";

/** A receive or a probe that is waiting. Sources are ranks of the job. */
export interface Wish {
  view: number;
  members: readonly number[];
  source: number;
  tag: number;
  peeks: boolean;
  matched(letter: Letter, source: number): void;
  failed(error: Error): void;
}

interface Sender {
  /** How many letters have come in each stream. */
  counts: Map<string, number>;
  queuedBytes: number;
  /** In this epoch. */
  arrivedBytes: number;
  limit: number;
}

interface Arrival {
  letter: Letter;
  source: number;
}

function fits({ view, source, tag }: Wish, arrival: Arrival): boolean {
  const { letter } = arrival;
  return view === letter.view && (source === ANY || source === arrival.source) &&
    (tag === ANY ? letter.tag >= 0 : tag === letter.tag);
}

/** Matches letters with receives, and asks each sender for more as they are needed. */
export class Inbox {
  readonly wishes = new Set<Wish>();
  readonly queue = new Set<Arrival>();
  private readonly senders = new Map<number, Sender>();
  /** The senders that have used up their credit. */
  private readonly stalled = new Set<number>();

  private discards = false;

  constructor(private readonly line: Line) {}

  countsOf(source: number): [string, number][] {
    return [...this.senders.get(source)?.counts ?? []];
  }

  post(wish: Wish): void {
    if (this.wishes.size >= MAX_PENDING_OPERATIONS) {
      throw new RangeError("Cannot post another receive: too many are unfinished");
    }
    for (const arrival of this.queue) {
      if (!fits(wish, arrival)) continue;
      if (!wish.peeks) this.take(arrival);
      return wish.matched(arrival.letter, arrival.source);
    }
    this.wishes.add(wish);
    for (const source of [...this.stalled]) this.grant(source);
  }

  arrive(source: number, letter: Letter): void {
    const sender = this.sender(source);
    const { replays } = this.line;
    const stream = streamOf(letter, replays);
    if (letter.flags & LOGGED || !replays) {
      sender.counts.set(stream, (sender.counts.get(stream) ?? 0) + 1);
    }
    sender.arrivedBytes += costOf(letter);
    sender.queuedBytes += costOf(letter);
    const arrival = { letter, source };
    if (this.discards) return this.take(arrival);
    this.queue.add(arrival);
    for (const wish of this.wishes) {
      if (!fits(wish, arrival)) continue;
      this.wishes.delete(wish);
      if (!wish.peeks) this.take(arrival);
      wish.matched(letter, source);
      if (!wish.peeks) return;
    }
    this.grant(source);
  }

  /** A new epoch gives every sender a fresh window. */
  bind(): void {
    this.stalled.clear();
    for (const sender of this.senders.values()) {
      [sender.arrivedBytes, sender.limit] = [0, WINDOW_BYTES];
    }
  }

  advance(): void {
    if (!this.line.replays) return;
    for (const { counts } of this.senders.values()) {
      for (const key of counts.keys()) if (parseInt(key) < this.line.interval) counts.delete(key);
    }
  }

  /** Nothing will be received any more, and no sender must wait for that. */
  discardAll(): void {
    this.discards = true;
    for (const arrival of this.queue) this.take(arrival);
  }

  forget(source: number): void {
    for (const arrival of this.queue) if (arrival.source === source) this.queue.delete(arrival);
    this.senders.delete(source);
  }

  /** Fails the waiting receives that `judge` has an error for. */
  review(judge: (wish: Wish) => Error | undefined): void {
    for (const wish of this.wishes) {
      const error = judge(wish);
      if (error === undefined) continue;
      this.wishes.delete(wish);
      wish.failed(error);
    }
  }

  private take(arrival: Arrival): void {
    this.queue.delete(arrival);
    this.sender(arrival.source).queuedBytes -= costOf(arrival.letter);
    this.grant(arrival.source);
  }

  /** A receive that waits may need a letter behind those that fill the window. */
  private grant(source: number): void {
    const sender = this.sender(source);
    const isStalled = sender.arrivedBytes >= sender.limit;
    const isAwaited = isStalled &&
      [...this.wishes].some((wish) => wish.source === ANY || wish.source === source);
    const limit = sender.arrivedBytes + WINDOW_BYTES - (isAwaited ? 0 : sender.queuedBytes);
    if (isStalled ? limit > sender.arrivedBytes : limit - sender.limit >= WINDOW_BYTES / 2) {
      sender.limit = limit;
      this.stalled.delete(source);
      this.line.send(Word.Credit, source, [limit, sender.counts.get("") ?? 0]);
    } else if (isStalled) this.stalled.add(source);
  }

  private sender(source: number): Sender {
    if (!this.senders.has(source)) {
      this.senders.set(source, {
        counts: new Map(),
        queuedBytes: 0,
        arrivedBytes: 0,
        limit: WINDOW_BYTES,
      });
    }
    return this.senders.get(source)!;
  }
}
