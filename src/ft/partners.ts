import { type NodeId, nodeOf, programOf } from "../wire/ids.ts";
import { heartbeatMs } from "../wire/limits.ts";
import type { Notice } from "./notices.ts";

/**
 * The nodes of other programs that this one is connected to. They exchange messages, notices and
 * votes with ours, but neither job can expel the other's nodes or counts them in its detector.
 */
export class Partners {
  /** For each live one, the heartbeats for which it has owed an answer. */
  readonly nodes = new Map<NodeId, number>();
  private readonly patienceTicks: number;

  /** A pool has no `job`, and no node is foreign to it. */
  constructor(private readonly job: NodeId | undefined, timeoutMs: number) {
    // Longer than its own job needs to find it dead.
    this.patienceTicks = Math.ceil(3 * timeoutMs / heartbeatMs(timeoutMs));
  }

  isForeign(node: NodeId): boolean {
    return this.job !== undefined && programOf(node) !== this.job;
  }

  /** Another job speaks only of its own nodes and ranks, and of revokes. */
  mayTell(from: NodeId, notice: Notice): boolean {
    if (!this.isForeign(from) || notice.type === "revoked") return true;
    if (notice.type === "joined") return false;
    return programOf(notice.type === "nodeDied" ? notice.node : nodeOf(notice.actors[0])) ===
      programOf(from);
  }

  answered(node: NodeId): void {
    if (this.nodes.has(node)) this.nodes.set(node, 0);
  }

  /** Call once a heartbeat for each that is waited for. True if it has been silent for too long. */
  isOverdue(node: NodeId): boolean {
    const ticks = (this.nodes.get(node) ?? 0) + 1;
    this.nodes.set(node, ticks);
    return ticks === this.patienceTicks;
  }
}
