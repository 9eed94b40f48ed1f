/**
 * Determinants are the outcomes that depend on timing: which message a wildcard matched, and which
 * request `waitAny` chose. A replay must repeat them. So a rank sends each one to its buddies, and
 * sends no message that might depend on it until all of them have acknowledged it. No survivor can
 * then depend on an outcome that was lost.
 */
import { Queue } from "../../wire/queue.ts";
import { buddiesIn } from "../checkpoints/buddy_placement.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { type LogChannel, LogTag } from "./log_channel.ts";
import { dropBefore } from "./logged_message.ts";

/**
 * `interval` is the number of the last checkpoint. `key` is the kind of operation, and how many of
 * that kind came before it since that checkpoint.
 */
export type Determinant = [interval: number, key: string, outcome: number[]];

/** A key that tells the buddies that the log was full, and later determinants were not recorded. */
const FULL = "full";
const DETERMINANT_BYTES = 128;

export class Determinants {
  /** How many determinants this rank has made, and how many of those all its buddies hold. */
  made = 0;
  acked = 0;
  onAcked: () => void = () => {};
  private own: Determinant[] = [];
  /** In a replacement rank: the lost rank's outcomes that have not been replayed yet. */
  private past = new Map<string, number[]>();
  private readonly counts = new Map<string, number>();
  /** The determinants that this rank holds as a buddy, by their owner. */
  private readonly held = new Map<number, Determinant[]>();
  private ackedBy = new Map<number, number>();
  private replicated?: { count: number; buddies: number[]; lists: (Determinant[] | undefined)[] };
  private readonly waiters = new Queue<[number, () => void]>();

  constructor(private readonly channel: LogChannel, private readonly buddies: number) {
    channel.onFull = () => this.add([channel.interval, FULL, []]);
  }

  /**
   * Starts the next operation of a `kind`. If this rank replaces a lost one that had completed the
   * operation, `outcome` is what must happen again. The caller passes the actual outcome to
   * `record`.
   */
  open(kind: string): { outcome?: number[]; record(outcome: number[]): void } {
    const { channel, counts } = this;
    if (!channel.reserve(DETERMINANT_BYTES + 2 * kind.length) && this.past.size === 0) {
      return { record() {} };
    }
    const key = `${kind} ${counts.get(kind) ?? 0}`;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    const outcome = this.past.get(`${channel.interval} ${key}`);
    this.past.delete(`${channel.interval} ${key}`);
    return { outcome, record: (made) => outcome ?? this.add([channel.interval, key, made]) };
  }

  /**
   * Resolves once the buddies hold all determinants so far. Returns undefined if they already do.
   */
  whenStable(): Promise<void> | undefined {
    if (this.acked >= this.made || this.channel.isClosed) return undefined;
    return new Promise((resolve) => this.waiters.push([this.made, resolve]));
  }

  heldFor(rank: number): Determinant[] | undefined {
    return this.held.get(rank);
  }

  /**
   * Takes over the longest list that a buddy held for the rank that this one replaces. Returns
   * false if no list survived, or the list is incomplete.
   */
  inherit(lists: (Determinant[] | undefined)[]): boolean {
    const [longest] = lists.filter((list) => !!list).sort((a, b) => b.length - a.length);
    if (longest === undefined || longest.some(([, key]) => key === FULL)) return false;
    this.own = longest;
    this.past = new Map(longest.map(([interval, key, outcome]) => [`${interval} ${key}`, outcome]));
    return true;
  }

  /**
   * Sends all of this rank's determinants to its buddies in `epoch`. Collective. The buddies adopt
   * them in `bind`.
   */
  async replicate(epoch: Epoch): Promise<void> {
    const buddies = buddiesIn(epoch)(epoch.rank, this.buddies);
    const [count, list] = [this.made, [...this.own]];
    const parts = epoch.ids.map((_, rank) => buddies.includes(rank) ? list : undefined);
    this.replicated = { count, buddies, lists: await epoch.control.alltoall(parts) };
  }

  bind(): void {
    if (this.replicated === undefined) return;
    const { count, buddies, lists } = this.replicated;
    this.held.clear();
    lists.forEach((list, rank) => list && this.held.set(rank, list));
    this.ackedBy = new Map(buddies.map((buddy) => [buddy, count]));
    if (this.made > count) this.sendToBuddies(this.own.slice(count - this.made));
    this.review();
  }

  receive(tag: number, from: number, data: unknown): void {
    if (tag === LogTag.Ack) {
      this.ackedBy.set(from, data as number);
      return this.review();
    }
    const [count, determinants] = data as [number, Determinant[]];
    const list = this.held.get(from)!;
    for (const determinant of determinants.filter(this.isCurrent)) list.push(determinant);
    this.channel.send(LogTag.Ack, from, count);
  }

  /**
   * Drops the determinants from before the checkpoint. Those of the new interval stay: a rank that
   * is ahead may have sent some already.
   */
  advance(): void {
    this.own = this.own.filter(this.isCurrent);
    for (const [rank, list] of this.held) this.held.set(rank, list.filter(this.isCurrent));
    dropBefore(this.channel.interval, this.past);
    this.counts.clear();
  }

  close(): void {
    for (let waiter; (waiter = this.waiters.shift());) waiter[1]();
  }

  private readonly isCurrent = ([interval]: Determinant) => interval >= this.channel.interval;

  private add(determinant: Determinant): void {
    this.own.push(determinant);
    this.made++;
    this.sendToBuddies([determinant]);
    if (this.ackedBy.size === 0) this.review();
  }

  private sendToBuddies(determinants: Determinant[]): void {
    for (const buddy of this.ackedBy.keys()) {
      this.channel.send(LogTag.Determinants, buddy, [this.made, determinants]);
    }
  }

  private review(): void {
    this.acked = Math.min(this.made, ...this.ackedBy.values());
    this.onAcked();
    while ((this.waiters.at(0)?.[0] ?? Infinity) <= this.acked) this.waiters.shift()![1]();
  }
}
