/**
 * Reunites a pool that a network fault has split into partitions, each with its own master. A pure
 * state machine.
 *
 * Each partition has declared the other's nodes dead, and a death is never taken back, so the two
 * cannot merge. Instead each leader keeps probing the addresses of lost nodes. When two meet, the
 * nodes of the smaller partition restart under new ids and join the larger, with their snapshots.
 * Both leaders make the same comparison, so normally just one partition moves.
 */
import type { NodeId } from "../../wire/ids.ts";

/** A set of nodes that follow one leader. */
export interface Partition {
  job: string;
  leader: NodeId;
  size: number;
  /** For a few of its nodes, where they can be reached. */
  addresses: string[][];
}

const MAX_ADDRESSES = 32;
/**
 * If the smaller partition has not moved after this many probes, it is taken to be unable to, and
 * the larger one moves instead.
 */
const PATIENCE = 3;

export class PartitionHealer {
  private readonly lost = new Map<string, string[]>();
  private readonly meetings = new Map<NodeId, number>();

  remember(addresses: string[]): void {
    if (addresses.length === 0) return;
    this.lost.delete(addresses.join());
    this.lost.set(addresses.join(), addresses);
    if (this.lost.size > MAX_ADDRESSES) this.lost.delete(this.lost.keys().next().value!);
  }

  /** The lost addresses to probe, except those that `members` of this partition now have. */
  candidates(members: string[][]): string[][] {
    const own = new Set(members.flat());
    return [...this.lost.values()].filter((addresses) => !addresses.some((one) => own.has(one)));
  }

  /** Whether this partition should move to the other. Call it once for each answered probe. */
  shouldMigrate(own: Partition, other: Partition): boolean {
    if (this.meetings.size > MAX_ADDRESSES) this.meetings.clear();
    const meetings = (this.meetings.get(other.leader) ?? 0) + 1;
    this.meetings.set(other.leader, meetings);
    const isWeaker = own.size < other.size ||
      (own.size === other.size && own.leader > other.leader);
    return isWeaker || meetings > PATIENCE;
  }
}
