/**
 * Chooses whom a cluster's host dials. A pure state machine.
 *
 * A host keeps a few neighbours, chosen at random, so that the loss of some hosts seldom cuts the
 * others apart. It also never stops trying the addresses of lost hosts and those in its invite,
 * which is how partitions merge and how a host finds a cluster that starts later.
 */
import { CLUSTER_NEIGHBOURS } from "../../wire/limits.ts";
import type { HostMap } from "./host_map.ts";

const MAX_DIALS = 16;
/** How often a host looks for lost ones: for a while after it has lost all, and otherwise. */
const URGENT_SEARCH_MS = 1000;
const URGENT_MS = 30_000;
const SEARCH_MS = 4000;
/** After a live host could not be reached, others are preferred for this long. */
const AVOID_MS = 60_000;

export class Dialler {
  /** Addresses from the invite and the journal. */
  seeds: string[] = [];
  private readonly dialling = new Set<string>();
  /** When each live host may be dialled again. */
  private readonly notBeforeMs = new Map<string, number>();
  private nowMs = 0;
  private connectedAtMs = 0;
  private nextSearchMs = 0;

  constructor(
    private readonly hosts: HostMap,
    private readonly io: { dial(addresses: string[]): void; random(): number },
  ) {}

  tick(elapsedMs: number): void {
    const { live, own } = this.hosts;
    const nowMs = this.nowMs += elapsedMs;
    for (const [id, ms] of this.notBeforeMs) if (ms <= nowMs) this.notBeforeMs.delete(id);
    if (own.neighbours.length < CLUSTER_NEIGHBOURS) {
      const strangers = live.filter(({ id }) =>
        id !== own.id && !own.neighbours.some(([one]) => one === id) && !this.notBeforeMs.has(id)
      );
      const chosen = strangers[Math.floor(this.io.random() * strangers.length)];
      if (chosen !== undefined) {
        this.notBeforeMs.set(chosen.id, nowMs + AVOID_MS);
        this.dial(chosen.addresses);
      }
    }
    if (own.neighbours.length > 0) this.connectedAtMs = nowMs;
    const isUrgent = own.neighbours.length === 0 && nowMs - this.connectedAtMs < URGENT_MS;
    if (nowMs < this.nextSearchMs) return;
    this.nextSearchMs = nowMs + (isUrgent ? URGENT_SEARCH_MS : SEARCH_MS);
    const taken = new Set(live.flatMap(({ addresses }) => addresses));
    const lost = this.hosts.lost.flatMap(({ addresses }) => addresses);
    for (const list of [this.seeds, lost]) {
      const free = [...new Set(list)].filter((address) => !taken.has(address));
      for (let count = isUrgent ? CLUSTER_NEIGHBOURS : 1; count > 0 && free.length > 0; count--) {
        // The square favours the start of the list, where the latest losses are.
        this.dial(free.splice(Math.floor(this.io.random() ** 2 * free.length), 1));
      }
    }
  }

  /** Call when a dial has ended, in whatever way. */
  dialled(addresses: string[]): void {
    this.dialling.delete(addresses.join());
  }

  private dial(addresses: string[]): void {
    const key = addresses.join();
    if (this.dialling.has(key) || this.dialling.size >= MAX_DIALS) return;
    this.dialling.add(key);
    this.io.dial(addresses);
  }
}
