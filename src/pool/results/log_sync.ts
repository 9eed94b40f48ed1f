/**
 * Keeps a node's result log up with those of others. A pure state machine.
 *
 * A snapshot or an outcome says how many tasks are done, and does not carry their results. So a
 * node acts on one only once its own log is that long, and until then it pulls the missing segments
 * from the sender, one at a time. Thus whatever state a node holds, it also holds the results in it.
 */
import type { NodeId } from "../../wire/ids.ts";
import type { Segment } from "../protocol.ts";
import type { ResultLog } from "./result_log.ts";

export type LogMessage =
  /** `offset` is how much the sender has of that task's result, if it is a long one. */
  | { type: "pull"; start: number; offset: number }
  | { type: "segment"; segment: Segment }
  /** The job is done, and the sender is about to go: pull what you lack of `length` tasks. */
  | { type: "catchUp"; length: number }
  | { type: "caughtUp" };

export interface LogSyncIo {
  send(node: NodeId, message: LogMessage): void;
  /** The log cannot be written. */
  fail(error: unknown): void;
}

interface Waiting {
  source: NodeId;
  length: number;
  action(): void;
}

/** A finished job waits this long for a sign of life from nodes that still lack results. */
const PATIENCE_MS = 5000;

export class LogSync {
  /**
   * Actions that wait for the log to grow. For each source only the oldest and the newest are kept.
   */
  private waiting: Waiting[] = [];
  private pullingFrom: NodeId | undefined;
  private handOver: { nodes: Set<NodeId>; quietMs: number; done(): void } | undefined;

  /** Without a log, as in a tab or in a job with `reduce`, nothing ever waits. */
  constructor(private readonly log: ResultLog | undefined, private readonly io: LogSyncIo) {}

  covers(length: number): boolean {
    return this.log === undefined || this.log.length >= length;
  }

  append(segment: Segment, source?: NodeId): void {
    try {
      this.log!.append(segment, source);
    } catch (error) {
      return this.io.fail(error);
    }
    const due = this.waiting.filter(({ length }) => this.covers(length));
    this.waiting = this.waiting.filter(({ length }) => !this.covers(length));
    for (const { action } of due) action();
  }

  /** Calls `action` once the log holds `length` tasks, unless a newer call overtakes this one. */
  whenCovered(length: number, source: NodeId, action: () => void): void {
    if (this.covers(length)) return action();
    const overtaken = this.waiting.filter((other) => other.source === source)[1];
    this.waiting = [...this.waiting.filter((one) => one !== overtaken), { source, length, action }];
    this.pull();
  }

  /** Calls `done` once each of the nodes has the whole log or is dead, or all have gone quiet. */
  shareWith(nodes: NodeId[], done: () => void): void {
    if (this.log === undefined || nodes.length === 0) return done();
    this.handOver = { nodes: new Set(), quietMs: 0, done };
    for (const node of nodes) this.include(node);
  }

  /** Extends `shareWith`, if that is under way, to a node that has just joined. */
  include(node: NodeId): void {
    if (this.handOver === undefined) return;
    this.handOver.nodes.add(node);
    this.io.send(node, { type: "catchUp", length: this.log!.length });
  }

  tick(elapsedMs: number): void {
    if (this.handOver && (this.handOver.quietMs += elapsedMs) > PATIENCE_MS) this.endHandOver();
  }

  forget(dead: NodeId): void {
    this.waiting = this.waiting.filter(({ source }) => source !== dead);
    if (this.pullingFrom === dead) this.pullingFrom = undefined;
    this.pull();
    this.release(dead);
  }

  receive(from: NodeId, message: LogMessage): void {
    switch (message.type) {
      case "pull": {
        if (this.handOver) this.handOver.quietMs = 0;
        const segment = this.log!.read(message.start, undefined, message.offset);
        return this.io.send(from, { type: "segment", segment });
      }
      case "segment": {
        if (from !== this.pullingFrom) return;
        const { segment, segment: { start, count, piece } } = message;
        this.append(segment, from);
        this.pullingFrom = undefined;
        // If the log has not grown to the segment's end, asking again would not help.
        if (piece === undefined && (count === 0 || !this.covers(start + 1))) {
          this.waiting = this.waiting.filter(({ source }) => source !== from);
        }
        return this.pull();
      }
      case "catchUp":
        return this.whenCovered(
          message.length,
          from,
          () => this.io.send(from, { type: "caughtUp" }),
        );
      case "caughtUp":
        return this.release(from);
    }
  }

  private pull(): void {
    if (this.pullingFrom !== undefined || this.waiting.length === 0) return;
    this.pullingFrom = this.waiting[0].source;
    const { length: start, partialBytes: offset } = this.log!;
    this.io.send(this.pullingFrom, { type: "pull", start, offset });
  }

  private release(node: NodeId): void {
    if (this.handOver?.nodes.delete(node) && this.handOver.nodes.size === 0) this.endHandOver();
  }

  private endHandOver(): void {
    const { done } = this.handOver!;
    this.handOver = undefined;
    done();
  }
}
