/**
 * Tracks the nodes of other programs, after `accept` or `connect`. They exchange messages, notices
 * and votes with this program's nodes.
 *
 * Each program alone decides which of its nodes are dead. Partners are therefore left out of the
 * failure detector, and their notices count only if they are about their own program.
 */
import { type NodeId, nodeOf, programOf } from "../wire/ids.ts";
import { heartbeatMs } from "../wire/limits.ts";
import type { Notice } from "./notices.ts";

/** The partner nodes that one node is connected to. */
export class Partners {
  /** For each live partner, for how many heartbeats it has owed an answer. */
  readonly nodes = new Map<NodeId, number>();
  private readonly patienceTicks: number;

  /** `programId` is undefined in a pool, where no node is foreign. */
  constructor(private readonly programId: NodeId | undefined, timeoutMs: number) {
    // Wait longer than the partner's own program needs to declare it dead.
    this.patienceTicks = Math.ceil(3 * timeoutMs / heartbeatMs(timeoutMs));
  }

  isForeign(node: NodeId): boolean {
    return this.programId !== undefined && programOf(node) !== this.programId;
  }

  /**
   * Whether to believe a notice. Another program may report revokes, and the deaths and returns of
   * its own nodes and ranks, but nothing else.
   */
  isTrusted(from: NodeId, notice: Notice): boolean {
    if (!this.isForeign(from) || notice.type === "revoked") return true;
    if (notice.type === "joined") return false;
    return programOf(notice.type === "nodeDied" ? notice.node : nodeOf(notice.actors[0])) ===
      programOf(from);
  }

  answered(node: NodeId): void {
    if (this.nodes.has(node)) this.nodes.set(node, 0);
  }

  /**
   * Call once a heartbeat for each partner that owes an answer. Returns true only on the heartbeat
   * at which the partner's time runs out.
   */
  isOverdue(node: NodeId): boolean {
    const ticks = (this.nodes.get(node) ?? 0) + 1;
    this.nodes.set(node, ticks);
    return ticks === this.patienceTicks;
  }
}
