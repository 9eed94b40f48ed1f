import { ignore } from "../../collectives/call.ts";
import { ProcFailedError, RankExitedError, RevokedError } from "../../wire/errors.ts";
import { ANY } from "../../wire/ids.ts";
import type { Choices } from "./determinants.ts";
import { Inbox, type Wish } from "./inbox.ts";
import type { Line } from "./log_channel.ts";
import { type Letter, LOGGED, WANTS_RECEIPT, write } from "./logged_message.ts";
import { Outbox } from "./outbox.ts";

/** The tag of the letters that make up a collective. Those below it are receipts. */
export const COLLECTIVE_TAG = -2;
export const receiptTag = (tag: number): number => COLLECTIVE_TAG - 1 - tag;

/** Point-to-point messages that outlast epochs. Peers are ranks of the job. */
export class Post {
  readonly inbox: Inbox;
  /** Losses that no operation has raised for yet, where nothing is replayed. */
  readonly untold = new Set<number>();
  /** The ranks whose bodies have returned, and how many letters each wrote to this one. */
  readonly finished = new Map<number, number>();
  /** The requests whose end the body has not been told of. */
  readonly unread = new Set<object>();
  /** For each peer, the letters sent less those received. */
  private readonly balances = new Map<number, number>();
  private readonly outboxes = new Map<number, Outbox>();

  constructor(private readonly line: Line, private readonly choices: Choices) {
    this.inbox = new Inbox(line);
    choices.onNoted = () => this.outboxes.forEach((outbox) => outbox.pump());
  }

  get balance(): number {
    return [...this.balances.values()].reduce((sum, count) => sum + count, 0);
  }

  outbox(dest: number): Outbox {
    if (!this.outboxes.has(dest)) {
      this.outboxes.set(dest, new Outbox(dest, this.line, this.choices));
    }
    return this.outboxes.get(dest)!;
  }

  /** Why an operation with this peer, or with `ANY`, cannot start. A loss is told once. */
  obstacle(members: readonly number[], peer: number): Error | undefined {
    if (this.line.isClosed) return new RevokedError();
    if (this.untold.size === 0) return undefined;
    const lost = (peer === ANY ? members : [peer]).filter((rank) => this.untold.has(rank));
    return lost.length > 0 ? this.tell(members, lost) : undefined;
  }

  tell(members: readonly number[], lost: number[]): Error {
    for (const rank of lost) this.untold.delete(rank);
    return new ProcFailedError(lost.map((rank) => members.indexOf(rank)));
  }

  send(
    view: number,
    dest: number,
    tag: number,
    data: unknown,
    flags = 0,
  ): Promise<void> | undefined {
    const { line } = this;
    const flagsFor = (cost: number): number => flags | (line.reserve(cost) ? LOGGED : 0);
    const letter = write({ interval: line.interval, view, tag }, data, flagsFor);
    const sending = this.outbox(dest).add(letter);
    this.tally(dest, 1);
    return sending;
  }

  /** Returns the wish as the inbox has it. */
  receive(wish: Wish): Wish {
    const { view, source, tag, peeks } = wish;
    const choice = source === ANY || tag === ANY
      ? this.choices.open(`${view} ${source} ${tag}`)
      : undefined;
    const matched = (letter: Letter, from: number): void => {
      choice?.record([from, letter.tag]);
      if (!peeks) this.tally(from, -1);
      if (!peeks && letter.flags & WANTS_RECEIPT) {
        this.send(view, from, receiptTag(letter.tag), undefined)?.catch(ignore);
      }
      wish.matched(letter, from);
    };
    const [pastSource = source, pastTag = tag] = choice?.outcome ?? [];
    const posted = { ...wish, source: pastSource, tag: pastTag, matched };
    this.inbox.post(posted);
    this.review();
    return posted;
  }

  /** Fails the receives that only ranks which have finished could match. */
  review(): void {
    if (this.finished.size === 0) return;
    const { rank: self, blanks } = this.line.lastEpoch;
    const isSpent = (rank: number): boolean =>
      blanks.has(rank) || (this.inbox.countsOf(rank)[0]?.[1] ?? 0) === this.finished.get(rank);
    this.inbox.review(({ members, source }) => {
      const needed = source === ANY ? members.filter((rank) => rank !== self) : [source];
      if (needed.length === 0 || !needed.every(isSpent)) return undefined;
      return new RankExitedError(needed.map((rank) => members.indexOf(rank)));
    });
  }

  /** Where nothing is replayed, all that was under way with the lost ranks ends. */
  lose(lost: number[]): void {
    for (const rank of lost) {
      this.untold.add(rank);
      this.outboxes.get(rank)?.clear(() => this.tell(this.line.lastEpoch.ids, [rank]));
      this.outboxes.delete(rank);
      this.inbox.forget(rank);
      this.balances.delete(rank);
    }
    this.inbox.review(({ members, source }) => {
      const needed = lost.filter((rank) =>
        source === ANY ? members.includes(rank) : rank === source
      );
      return needed.length > 0 ? this.tell(members, needed) : undefined;
    });
  }

  /** `counts` has, for each rank, what it has had from this one. */
  bind(counts: ([string, number][] | undefined)[]): void {
    this.finished.clear();
    this.inbox.bind();
    counts.forEach((had = [], dest) => {
      if (had.length > 0 || this.outboxes.has(dest)) this.outbox(dest).rewind(had);
    });
    for (const outbox of this.outboxes.values()) outbox.pump();
  }

  advance(): void {
    this.balances.clear();
    this.inbox.advance();
    if (this.line.replays) this.outboxes.forEach((outbox) => outbox.clear());
  }

  close(): void {
    for (const outbox of this.outboxes.values()) outbox.clear(() => new RevokedError());
    this.inbox.review(() => new RevokedError());
  }

  private tally(peer: number, change: number): void {
    this.balances.set(peer, (this.balances.get(peer) ?? 0) + change);
  }
}
