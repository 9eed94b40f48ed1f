/**
 * Lets a pool's node forget old notices of joins and deaths, as a state machine without I/O. What a
 * node keeps, and what it sends a new neighbour, then depends on the present members and not on how
 * many have come and gone.
 *
 * It guarantees what replaying the whole log would: a new neighbour ends up with every member that
 * this node has, and with none that this node knows to be dead.
 *
 * 1. A node sends a new neighbour a digest of its members. Usually they are the same.
 * 2. Otherwise the neighbour answers with its list of members.
 * 3. The node sends it a notice for each difference. Later changes follow in the log.
 */
import { type NodeId, nodeOf } from "../wire/ids.ts";
import { REPLAYED_DEATHS } from "../wire/limits.ts";
import type { Membership } from "./membership.ts";
import { hashOf } from "./neighbours.ts";
import type { Compaction, Notice } from "./notices.ts";

export type MemberSyncMessage =
  | { type: "digest"; digest: number }
  | { type: "members"; nodes: NodeId[] };

export interface MemberSyncIo {
  /** Both send reliably and in order, as long as both nodes live. */
  send(node: NodeId, message: MemberSyncMessage): void;
  sendNotices(node: NodeId, notices: Notice[]): void;
  addressesOf(node: NodeId): string[];
}

export class MemberSync implements Compaction {
  constructor(private readonly membership: Membership, private readonly io: MemberSyncIo) {}

  /** Call for each new neighbour. */
  start(node: NodeId): void {
    this.io.send(node, { type: "digest", digest: this.digest() });
  }

  receive(from: NodeId, message: MemberSyncMessage): void {
    const { nodes } = this.membership;
    if (message.type === "digest") {
      if (message.digest === this.digest()) return;
      return this.io.send(from, { type: "members", nodes: [...nodes] });
    }
    const theirs = new Set(message.nodes);
    const joins = nodes.filter((node) => !theirs.has(node))
      .map((node): Notice => ({ type: "joined", node, addresses: this.io.addressesOf(node) }));
    this.io.sendNotices(from, [...this.deathsAmong(message.nodes), ...joins]);
  }

  /**
   * Answers the joins of nodes that are dead already. The sender may have come after the death was
   * announced, and heard of the join from a node that was behind.
   */
  correct(from: NodeId, notices: Notice[]): void {
    const joiners = notices.flatMap((notice) => notice.type === "joined" ? [notice.node] : []);
    this.io.sendNotices(from, this.deathsAmong(joiners));
  }

  /** Whether the membership already has all that a notice says. */
  isKnown(notice: Notice): boolean {
    const { membership } = this;
    switch (notice.type) {
      case "joined":
        return membership.knows(notice.node);
      case "nodeDied":
        return membership.knowsDeath(notice.node, notice.confirmed);
      case "revoked":
        return false;
      default:
        return membership.deadNodes.has(nodeOf(notice.actors[0]));
    }
  }

  /**
   * The part of a log that a later neighbour still needs. That includes the latest deaths, since a
   * joiner may have been told of a leader that has just died, and which it never had as a member.
   */
  stillNeeded(log: readonly Notice[]): Notice[] {
    const deaths = new Set<Notice>(
      log.filter(({ type }) => type === "nodeDied").slice(-REPLAYED_DEATHS),
    );
    return log.filter((notice) => deaths.has(notice) || !this.isKnown(notice));
  }

  private deathsAmong(nodes: NodeId[]): Notice[] {
    const { deadNodes } = this.membership;
    return nodes.filter((node) => deadNodes.has(node))
      .map((node) => ({ type: "nodeDied", node, confirmed: deadNodes.get(node)! }));
  }

  private digest(): number {
    return this.membership.nodes.reduce((sum, node) => sum + (hashOf(node, -1) >>> 0), 0);
  }
}
