import { ignore } from "../../collectives/call.ts";
import { ProcFailedError, RankExitedError, RevokedError } from "../../wire/errors.ts";
import { ANY } from "../../wire/ids.ts";
import type { Determinants } from "./determinants.ts";
import { Inbox, type PostedReceive } from "./inbox.ts";
import type { LogChannel } from "./log_channel.ts";
import { encodeMessage, LOGGED, type LoggedMessage, WANTS_RECEIPT } from "./logged_message.ts";
import { Outbox } from "./outbox.ts";

/** The tag of the messages that make up a collective. Lower tags are the receipts of `ssend`. */
export const COLLECTIVE_TAG = -2;
export const receiptTag = (tag: number): number => COLLECTIVE_TAG - 1 - tag;

/** One rank's point-to-point messages, kept across epochs. Peers are named by their world ranks. */
export class SenderLog {
  readonly inbox: Inbox;
  /** Under rollback "none": the lost ranks whose loss no operation has raised yet. */
  readonly unreported = new Set<number>();
  /**
   * The ranks whose body (the user's function) has returned, each with the number of messages that
   * it sent to this rank.
   */
  readonly finished = new Map<number, number>();
  /** The `irecv` requests whose outcome the body has not yet seen. */
  readonly unread = new Set<object>();
  /** For each peer, the messages sent less those received. */
  private readonly balances = new Map<number, number>();
  private readonly outboxes = new Map<number, Outbox>();

  constructor(readonly channel: LogChannel, readonly determinants: Determinants) {
    this.inbox = new Inbox(channel);
    determinants.onAcked = () => this.outboxes.forEach((outbox) => outbox.pump());
  }

  get balance(): number {
    return [...this.balances.values()].reduce((sum, count) => sum + count, 0);
  }

  /** The ranks to which a send is waiting. */
  get blockedDests(): number[] {
    return [...this.outboxes].filter(([, { blocked }]) => blocked > 0).map(([dest]) => dest);
  }

  outbox(dest: number): Outbox {
    if (!this.outboxes.has(dest)) {
      this.outboxes.set(dest, new Outbox(dest, this.channel, this.determinants));
    }
    return this.outboxes.get(dest)!;
  }

  /**
   * The error that stops an operation with this peer or with `ANY`. Each loss is raised only once.
   */
  blocker(members: readonly number[], peer: number): Error | undefined {
    if (this.channel.isClosed) return new RevokedError();
    if (this.unreported.size === 0) return undefined;
    const lost = (peer === ANY ? members : [peer]).filter((rank) => this.unreported.has(rank));
    return lost.length > 0 ? this.reportLoss(members, lost) : undefined;
  }

  reportLoss(members: readonly number[], lost: number[]): Error {
    for (const rank of lost) this.unreported.delete(rank);
    return new ProcFailedError(lost.map((rank) => members.indexOf(rank)));
  }

  send(commId: number, dest: number, tag: number, data: unknown, flags = 0) {
    const { channel } = this;
    const flagsFor = (cost: number): number => flags | (channel.reserve(cost) ? LOGGED : 0);
    const message = encodeMessage({ interval: channel.interval, commId, tag }, data, flagsFor);
    const sending = this.outbox(dest).add(message);
    this.addToBalance(dest, 1);
    return sending;
  }

  /**
   * Posts a receive, and returns it as the inbox holds it. In a replay, a wildcard is narrowed to
   * the source and tag that it matched before.
   */
  receive(receive: PostedReceive): PostedReceive {
    const { commId, source, tag, peeks } = receive;
    const determinant = source === ANY || tag === ANY
      ? this.determinants.open(`${commId} ${source} ${tag}`)
      : undefined;
    const matched = (message: LoggedMessage, from: number): void => {
      determinant?.record([from, message.tag]);
      if (!peeks) this.addToBalance(from, -1);
      if (!peeks && message.flags & WANTS_RECEIPT) {
        this.send(commId, from, receiptTag(message.tag), undefined)?.catch(ignore);
      }
      receive.matched(message, from);
    };
    const [pastSource = source, pastTag = tag] = determinant?.outcome ?? [];
    const entry = { ...receive, source: pastSource, tag: pastTag, matched };
    this.inbox.post(entry);
    this.review();
    return entry;
  }

  /** Fails the receives that only ranks which have finished could match. */
  review(): void {
    if (this.finished.size === 0) return;
    const { rank: self, blanks } = this.channel.lastEpoch;
    const isDrained = (rank: number): boolean =>
      blanks.has(rank) || (this.inbox.countsOf(rank)[0]?.[1] ?? 0) === this.finished.get(rank);
    this.inbox.review(({ members, source }) => {
      const needed = source === ANY ? members.filter((rank) => rank !== self) : [source];
      if (needed.length === 0 || !needed.every(isDrained)) return undefined;
      return new RankExitedError(needed.map((rank) => members.indexOf(rank)));
    });
  }

  /** Under rollback "none": fails the operations with the lost ranks, and drops their messages. */
  dropLost(lost: number[]): void {
    for (const rank of lost) {
      this.unreported.add(rank);
      this.outboxes.get(rank)?.clear(() => this.reportLoss(this.channel.lastEpoch.ids, [rank]));
      this.outboxes.delete(rank);
      this.inbox.forget(rank);
      this.balances.delete(rank);
    }
    this.inbox.review(({ members, source }) => {
      const needed = lost.filter((rank) => (source === ANY ? members : [source]).includes(rank));
      return needed.length > 0 ? this.reportLoss(members, needed) : undefined;
    });
  }

  /**
   * Starts a new epoch by resending what did not arrive. `counts` has, for each rank, how many of
   * this rank's messages it has received in each stream (see `streamOf`).
   */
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
    if (this.channel.replays) this.outboxes.forEach((outbox) => outbox.clear());
  }

  close(): void {
    for (const outbox of this.outboxes.values()) outbox.clear(() => new RevokedError());
    this.inbox.review(() => new RevokedError());
  }

  private addToBalance(peer: number, change: number): void {
    this.balances.set(peer, (this.balances.get(peer) ?? 0) + change);
  }
}
