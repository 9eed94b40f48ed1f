/**
 * The outcomes that depend on timing: wildcard matches and `waitAny`. A replay must repeat them, so
 * other nodes keep them, and nothing leaves this rank until they have.
 */
import { Queue } from "../../wire/queue.ts";
import { keepersIn } from "../checkpoints/buddy_placement.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { type Line, Word } from "./log_channel.ts";

export type Choice = [interval: number, key: string, outcome: number[]];

/** Tells the keepers that the choices after it were not recorded. */
const FULL = "full";
const CHOICE_BYTES = 128;

export class Choices {
  /** How many this rank has made, and how many of those all its keepers have. */
  made = 0;
  noted = 0;
  onNoted: () => void = () => {};
  private own: Choice[] = [];
  private past = new Map<string, number[]>();
  private readonly counts = new Map<string, number>();
  /** For other ranks. */
  private readonly kept = new Map<number, Choice[]>();
  private notedBy = new Map<number, number>();
  private handed: { count: number; keepers: number[]; lists: (Choice[] | undefined)[] } | undefined;
  private readonly waiters = new Queue<[number, () => void]>();

  constructor(private readonly line: Line, private readonly keepers: number) {
    line.onFull = () => this.add([line.interval, FULL, []]);
  }

  /** Opens the next choice of a kind. It has an outcome if this rank's predecessor made it. */
  open(kind: string): { outcome?: number[]; record(outcome: number[]): void } {
    const { line, counts } = this;
    if (!line.reserve(CHOICE_BYTES + 2 * kind.length) && this.past.size === 0) {
      return { record() {} };
    }
    const key = `${kind} ${counts.get(kind) ?? 0}`;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    const outcome = this.past.get(`${line.interval} ${key}`);
    this.past.delete(`${line.interval} ${key}`);
    return { outcome, record: (made) => outcome ?? this.add([line.interval, key, made]) };
  }

  /** Resolves once the choices so far are safe. Undefined if they are. */
  safe(): Promise<void> | undefined {
    if (this.noted >= this.made || this.line.isClosed) return undefined;
    return new Promise((resolve) => this.waiters.push([this.made, resolve]));
  }

  keptFor(rank: number): Choice[] | undefined {
    return this.kept.get(rank);
  }

  /** Takes over the longest list that was kept for the predecessor. False if none will do. */
  inherit(lists: (Choice[] | undefined)[]): boolean {
    const [longest] = lists.filter((list) => list !== undefined).sort((a, b) =>
      b.length - a.length
    );
    if (longest === undefined || longest.some(([, key]) => key === FULL)) return false;
    this.own = longest;
    this.past = new Map(longest.map(([interval, key, outcome]) => [`${interval} ${key}`, outcome]));
    return true;
  }

  /** Gives this epoch's keepers the whole list. Collective. */
  async handOver(epoch: Epoch): Promise<void> {
    const keepers = keepersIn(epoch)(epoch.rank, this.keepers);
    const [count, list] = [this.made, [...this.own]];
    const parts = epoch.ids.map((_, rank) => keepers.includes(rank) ? list : undefined);
    this.handed = { count, keepers, lists: await epoch.control.alltoall(parts) };
  }

  bind(): void {
    if (this.handed === undefined) return;
    const { count, keepers, lists } = this.handed;
    this.kept.clear();
    lists.forEach((list, rank) => list && this.kept.set(rank, list));
    this.notedBy = new Map(keepers.map((keeper) => [keeper, count]));
    if (this.made > count) this.tell(this.own.slice(count - this.made));
    this.review();
  }

  receive(word: number, from: number, data: unknown): void {
    if (word === Word.Noted) {
      this.notedBy.set(from, data as number);
      return this.review();
    }
    const [count, choices] = data as [number, Choice[]];
    const list = this.kept.get(from)!;
    for (const choice of choices) if (choice[0] >= this.line.interval) list.push(choice);
    this.line.send(Word.Noted, from, count);
  }

  /** A rank that is ahead may have made choices of the new interval already. */
  advance(): void {
    const isCurrent = ([interval]: Choice): boolean => interval >= this.line.interval;
    this.own = this.own.filter(isCurrent);
    for (const [rank, list] of this.kept) this.kept.set(rank, list.filter(isCurrent));
    for (const key of this.past.keys()) {
      if (parseInt(key) < this.line.interval) this.past.delete(key);
    }
    this.counts.clear();
  }

  close(): void {
    for (let waiter; (waiter = this.waiters.shift());) waiter[1]();
  }

  private add(choice: Choice): void {
    this.own.push(choice);
    this.made++;
    this.tell([choice]);
    if (this.notedBy.size === 0) this.review();
  }

  private tell(choices: Choice[]): void {
    for (const keeper of this.notedBy.keys()) {
      this.line.send(Word.Choices, keeper, [this.made, choices]);
    }
  }

  private review(): void {
    this.noted = Math.min(this.made, ...this.notedBy.values());
    this.onNoted();
    while ((this.waiters.at(0)?.[0] ?? Infinity) <= this.noted) this.waiters.shift()![1]();
  }
}
