import type { NodeId } from "../wire/ids.ts";
import { Queue } from "../wire/queue.ts";
import type { Clock } from "./clock.ts";

/** What the network needs of a node. */
export interface NetworkNode {
  readonly isAlive: boolean;
  readonly isFrozen: boolean;
  opened(node: NodeId): void;
  closed(node: NodeId): void;
  refused(node: NodeId): void;
}

/** One direction of a connection. Like TCP it keeps order, and holds what it cannot deliver. */
export interface Pipe {
  from: NodeId;
  to: NodeId;
  queue: Queue<{ dueMs: number; deliver(): void }>;
  lastDueMs: number;
  isBroken: boolean;
}

/** Connections between simulated nodes, and all that can go wrong with them. */
export class Network {
  /** For each direction between two nodes, how many faults are cutting it. */
  private readonly cuts = new Map<number, number>();
  private readonly delays = new Map<number, number>();
  private readonly pipes = new Map<number, Pipe>();
  private readonly dialling = new Set<number>();
  private readonly stalled = new Set<Pipe>();

  constructor(
    private readonly clock: Clock,
    private readonly nodes: readonly NetworkNode[],
    private readonly latencyMs: (from: NodeId, to: NodeId) => number,
  ) {}

  dial(from: NodeId, to: NodeId, again: boolean): void {
    const pair = key(Math.min(from, to), Math.max(from, to));
    if (this.dialling.has(pair) || (!again && this.pipes.has(key(from, to)))) return;
    this.dialling.add(pair);
    this.clock.after(2 * this.latencyMs(from, to), () => {
      this.dialling.delete(pair);
      const [dialer, listener] = [this.nodes[from], this.nodes[to]];
      if (!this.passes(from, to) || !this.passes(to, from) || !dialer.isAlive) return;
      if (listener.isAlive) this.connect(from, to);
      else dialer.refused(to);
    });
  }

  /** Replaces any connection that the two have. */
  connect(a: NodeId, b: NodeId): void {
    for (const [from, to] of [[a, b], [b, a]]) {
      this.sever(from, to);
      this.pipes.set(key(from, to), this.newPipe(from, to));
    }
    this.nodes[a].opened(b);
    this.nodes[b].opened(a);
  }

  /** Calls `deliver` when a message that is sent now would arrive, if it ever does. */
  send(from: NodeId, to: NodeId, deliver: () => void): void {
    const pipe = this.pipes.get(key(from, to));
    if (pipe !== undefined) this.sendOn(pipe, deliver);
  }

  /** A pipe that belongs to no connection, as for a lane. Cuts and delays apply to it too. */
  newPipe(from: NodeId, to: NodeId): Pipe {
    return { from, to, queue: new Queue(), lastDueMs: 0, isBroken: false };
  }

  sendOn(pipe: Pipe, deliver: () => void): void {
    const { from, to } = pipe;
    const delayMs = this.latencyMs(from, to) + (this.delays.get(key(from, to)) ?? 0);
    const dueMs = pipe.lastDueMs = Math.max(pipe.lastDueMs, this.clock.nowMs + delayMs);
    pipe.queue.push({ dueMs, deliver });
    this.clock.at(dueMs, () => this.pump(pipe));
  }

  /** Closes in good order: what `from` has sent still arrives. */
  hangUp(from: NodeId, to: NodeId): void {
    const pipe = this.pipes.get(key(from, to));
    if (pipe === undefined) return;
    this.send(from, to, () => {
      if (!this.pipes.has(key(from, to))) this.reset(to, from);
    });
    this.pipes.delete(key(from, to));
    if (this.nodes[from].isAlive) this.nodes[from].closed(to);
  }

  hangUpAll(node: NodeId): void {
    for (const { from, to } of [...this.pipes.values()]) if (from === node) this.hangUp(from, to);
  }

  /** Breaks a connection, and loses whatever was on its way. */
  reset(a: NodeId, b: NodeId): void {
    for (const [from, to] of [[a, b], [b, a]]) {
      if (this.sever(from, to) && this.nodes[from].isAlive) this.nodes[from].closed(to);
    }
  }

  /** A positive `change` cuts one direction, and a negative one undoes that. */
  cut(from: NodeId, to: NodeId, change: number): void {
    this.cuts.set(key(from, to), (this.cuts.get(key(from, to)) ?? 0) + change);
    if (change < 0) this.resume();
  }

  delay(from: NodeId, to: NodeId, changeMs: number): void {
    this.delays.set(key(from, to), (this.delays.get(key(from, to)) ?? 0) + changeMs);
  }

  /** Delivers what was held up. Call it after a node has thawed or a cut has been undone. */
  resume(): void {
    for (const pipe of this.stalled) this.clock.after(0, () => this.pump(pipe));
    this.stalled.clear();
  }

  private sever(from: NodeId, to: NodeId): boolean {
    const pipe = this.pipes.get(key(from, to));
    if (pipe !== undefined) pipe.isBroken = true;
    return this.pipes.delete(key(from, to));
  }

  private passes(from: NodeId, to: NodeId): boolean {
    return !this.cuts.get(key(from, to)) && !this.nodes[to].isFrozen;
  }

  private pump(pipe: Pipe): void {
    while (!pipe.isBroken && (pipe.queue.at(0)?.dueMs ?? Infinity) <= this.clock.nowMs) {
      if (!this.passes(pipe.from, pipe.to)) return void this.stalled.add(pipe);
      const { deliver } = pipe.queue.shift()!;
      if (this.nodes[pipe.to].isAlive) deliver();
    }
  }
}

function key(from: NodeId, to: NodeId): number {
  return from * 65_536 + to;
}
