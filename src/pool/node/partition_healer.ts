import type { NodeId } from "../../wire/ids.ts";

/** One side of a pool that may have been split. */
export interface Partition {
  job: string;
  leader: NodeId;
  size: number;
  /** For a few of its nodes, where they can be reached. */
  addresses: string[][];
}

const MAX_ADDRESSES = 32;
/** A side that should come over and does not, after this many meetings, cannot reach this one. */
const PATIENCE = 3;

/**
 * Finds the other sides of a split pool. Each side has fenced the other for good, so they cannot
 * merge: the nodes of the smaller one start afresh and join the larger, and bring their snapshots.
 */
export class PartitionHealer {
  private readonly lost = new Map<string, string[]>();
  private readonly meetings = new Map<NodeId, number>();

  remember(addresses: string[]): void {
    if (addresses.length === 0) return;
    this.lost.delete(addresses.join());
    this.lost.set(addresses.join(), addresses);
    if (this.lost.size > MAX_ADDRESSES) this.lost.delete(this.lost.keys().next().value!);
  }

  /** Where to probe. `members` are the addresses of this side's nodes. */
  candidates(members: string[][]): string[][] {
    const own = new Set(members.flat());
    return [...this.lost.values()].filter((addresses) =>
      !addresses.some((address) => own.has(address))
    );
  }

  /** Call once a round for each other side that answered. Returns whether this side goes over. */
  shouldMigrate(own: Partition, other: Partition): boolean {
    if (this.meetings.size > MAX_ADDRESSES) this.meetings.clear();
    const meetings = (this.meetings.get(other.leader) ?? 0) + 1;
    this.meetings.set(other.leader, meetings);
    const isWeaker = own.size < other.size ||
      (own.size === other.size && own.leader > other.leader);
    return isWeaker || meetings > PATIENCE;
  }
}
