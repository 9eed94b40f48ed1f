import { ANY } from "../wire/ids.ts";

/** A message or a receive. Only a receive may have wildcards. */
export interface Matchable {
  readonly source: number;
  readonly tag: number;
}

/** An item's place in a queue, by which it is removed. */
export interface Entry<T> {
  readonly item: T;
  readonly order: number;
  previous: Entry<T> | undefined;
  next: Entry<T> | undefined;
  /** The entries that stand for this one in the index, so that they can be removed with it. */
  aliases: { key: string; alias: Entry<Entry<T>> }[] | undefined;
}

/** A queue of up to this many items is scanned, which costs less than making one item's keys. */
const SCANNED = 32;

class List<T> {
  head: Entry<T> | undefined;
  private tail: Entry<T> | undefined;

  append(item: T, order: number): Entry<T> {
    const entry: Entry<T> = {
      item,
      order,
      previous: this.tail,
      next: undefined,
      aliases: undefined,
    };
    if (this.tail === undefined) this.head = entry;
    else this.tail.next = entry;
    return this.tail = entry;
  }

  remove({ previous, next }: Entry<T>): void {
    if (previous === undefined) this.head = next;
    else previous.next = next;
    if (next === undefined) this.tail = previous;
    else next.previous = previous;
  }
}

/**
 * A queue that finds its oldest match in constant time, whatever its length and the wildcards.
 * The match is nearly always the oldest item, so a long queue is indexed only once it is not.
 */
export class MatchQueue<T extends Matchable> {
  private readonly all = new List<T>();
  private index: Map<string, List<Entry<T>>> | undefined;
  private unindexed: Entry<T> | undefined;
  private pushes = 0;
  private length = 0;

  constructor(private readonly holds: "messages" | "receives") {}

  get isEmpty(): boolean {
    return this.all.head === undefined;
  }

  push(item: T): Entry<T> {
    const entry = this.all.append(item, this.pushes++);
    this.length++;
    this.unindexed ??= entry;
    return entry;
  }

  find(source: number, tag: number): Entry<T> | undefined {
    for (let entry = this.all.head; entry !== undefined; entry = entry.next) {
      if (fits(entry.item.source, source) && fits(entry.item.tag, tag)) return entry;
      if (this.length > SCANNED) return this.lookUp(source, tag);
    }
    return undefined;
  }

  private lookUp(source: number, tag: number): Entry<T> | undefined {
    const index = this.completeIndex();
    let oldest: Entry<T> | undefined;
    for (const key of keys(source, tag, this.holds === "receives")) {
      const entry = index.get(key)?.head?.item;
      if (entry !== undefined && (oldest === undefined || entry.order < oldest.order)) {
        oldest = entry;
      }
    }
    return oldest;
  }

  remove(entry: Entry<T>): void {
    if (this.unindexed === entry) this.unindexed = entry.next;
    this.all.remove(entry);
    this.length--;
    if (entry.aliases === undefined) return;
    for (const { key, alias } of entry.aliases) {
      const list = this.index!.get(key)!;
      list.remove(alias);
      if (list.head === undefined) this.index!.delete(key);
    }
  }

  /** A copy of the list of entries, oldest first. */
  entries(): Entry<T>[] {
    const entries: Entry<T>[] = [];
    for (let entry = this.all.head; entry !== undefined; entry = entry.next) entries.push(entry);
    return entries;
  }

  private completeIndex(): Map<string, List<Entry<T>>> {
    const index = this.index ??= new Map();
    for (let entry = this.unindexed; entry !== undefined; entry = entry.next) {
      entry.aliases = [];
      for (const key of keys(entry.item.source, entry.item.tag, this.holds === "messages")) {
        if (!index.has(key)) index.set(key, new List());
        entry.aliases.push({ key, alias: index.get(key).append(entry, entry.order) });
      }
    }
    this.unindexed = undefined;
    return index;
  }
}

function fits(a: number, b: number): boolean {
  return a === b || a === ANY || b === ANY;
}

/** The index keys of a source and tag: itself, and with `isMessage` its three wildcard forms. */
function keys(source: number, tag: number, isMessage: boolean): string[] {
  const own = `${source} ${tag}`;
  return isMessage ? [own, `${source} ${ANY}`, `${ANY} ${tag}`, `${ANY} ${ANY}`] : [own];
}
