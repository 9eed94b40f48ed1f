import { mix } from "../wire/ids.ts";

/** A seeded stream of numbers in [0, 1). */
export function seededRandom(seed: number, stream: number): () => number {
  let state = mix(mix(seed | 0) ^ mix(seed / 2 ** 32 + 1 | 0)) ^ mix(stream + 0x51ed270b | 0);
  return () => (mix(state = state + 0x9e3779b9 | 0) >>> 0) / 2 ** 32;
}

interface Event {
  atMs: number;
  order: number;
  run(): void;
}

/** Virtual time: a heap of events. Events at one instant run in the order they were scheduled. */
export class Clock {
  nowMs = 0;
  private readonly heap: Event[] = [];
  private count = 0;

  after(ms: number, run: () => void): void {
    this.at(this.nowMs + ms, run);
  }

  at(atMs: number, run: () => void): void {
    const { heap } = this;
    const event = { atMs: Math.max(atMs, this.nowMs), order: this.count++, run };
    let at = heap.length;
    for (; at > 0 && isBefore(event, heap[at - 1 >> 1]); at = at - 1 >> 1) {
      heap[at] = heap[at - 1 >> 1];
    }
    heap[at] = event;
  }

  /** Runs the next event. Returns false if there is none. */
  step(): boolean {
    const { heap } = this;
    const first = heap[0];
    if (first === undefined) return false;
    const last = heap.pop()!;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[at] = heap[child];
    }
    if (heap.length > 0) heap[at] = last;
    this.nowMs = first.atMs;
    first.run();
    return true;
  }
}

function isBefore(a: Event, b: Event): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);
}
