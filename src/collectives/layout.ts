/** Arranges the members of a communicator by node, host and zone, and draws trees over them. */

/** Where a rank runs. Equal numbers mean the same node, host or zone. */
export interface Place {
  node: number;
  host: number;
  zone: number;
  /** How many cores the host has, if that is known. */
  cores?: number;
}

/** A member, or the members that share a node, a host, a zone or the program. */
interface Cluster {
  parent: Cluster | undefined;
  /** Its index among its parent's children. */
  position: number;
  children: Cluster[];
  /** Its lowest member. */
  first: number;
}

/** One member's view of a tree. Members are numbered densely, without the blanks. */
export interface Tree {
  parent: number | undefined;
  /** The farthest child comes first, so that the slowest messages start earliest. */
  children: number[];
  /** The members at and below a child. */
  below(child: number): number[];
}

/** The tree within a member's top-level cluster, and the roots of all such trees. */
export interface Forest extends Tree {
  roots: number[];
  /** Whether the roots are in different zones. */
  isWide: boolean;
}

/** Up to this many zones send to each other directly, so data crosses one zone boundary only. */
export const DIRECT_ZONES = 8;
const LEVELS = ["zone", "host", "node"] as const;

export class Layout {
  readonly size: number;
  /**
   * Whether sending directly between all members wastes no traffic between hosts: they are in one
   * zone, and either all on one host or each on its own.
   */
  readonly isFlat: boolean;
  readonly zoneCount: number;
  /**
   * Whether the members far outnumber the cores of their one host. They then take turns, so fewer
   * messages save more time than fewer steps do.
   */
  private readonly isOversubscribed: boolean;
  private readonly leaves: Cluster[] = [];
  private readonly everyone = newCluster(undefined, 0);
  /** The lowest cluster that holds every member. */
  private readonly top: Cluster;
  private readonly roots: number[];
  private readonly memberOfRank: number[] = [];

  /** `ranks` are the communicator's ranks without the blanks. */
  constructor(readonly ranks: readonly number[], placeOf: (rank: number) => Place) {
    this.size = ranks.length;
    const clusters = new Map<string, Cluster>();
    const hosts = new Set<number>();
    ranks.forEach((rank, member) => {
      const place = placeOf(rank);
      let cluster = this.everyone;
      let path = "";
      for (const level of LEVELS) {
        path += ` ${place[level]}`;
        if (!clusters.has(path)) clusters.set(path, newCluster(cluster, member));
        cluster = clusters.get(path)!;
      }
      this.leaves.push(newCluster(cluster, member));
      this.memberOfRank[rank] = member;
      hosts.add(place.host);
    });
    this.zoneCount = this.everyone.children.length;
    this.isFlat = this.zoneCount === 1 && (hosts.size === 1 || hosts.size === this.size);
    this.isOversubscribed = this.zoneCount === 1 && hosts.size === 1 &&
      this.size > 2 * (placeOf(ranks[0]).cores ?? Infinity);
    this.top = this.everyone;
    while (
      !this.isOversubscribed && this.top.children.length === 1 &&
      this.top.children[0].children.length > 0
    ) {
      this.top = this.top.children[0];
    }
    this.roots = this.top.children.map((cluster) => cluster.first);
  }

  /** The member number of a rank. Undefined for a blank, which is a dead rank after `validate`. */
  memberOf(rank: number): number | undefined {
    return this.memberOfRank[rank];
  }

  /** The members in the same node as `member`, in order. */
  nodeMembers(member: number): number[] {
    return membersOf(this.leaves[member].parent!);
  }

  /** A tree in which data enters each node, host and zone once. */
  tree(member: number, root: number): Tree {
    return this.climb(member, root, undefined);
  }

  forest(member: number): Forest {
    const tree = this.climb(member, 0, this.top);
    return { ...tree, roots: this.roots, isWide: this.zoneCount > 1 };
  }

  /** Joins the leaders of sibling clusters by a binomial tree, level by level, up to `limit`. */
  private climb(member: number, root: number, limit: Cluster | undefined): Tree {
    const rootPath = new Map<Cluster, Cluster | undefined>();
    for (let at: Cluster | undefined = this.leaves[root], from; at; from = at, at = at.parent) {
      rootPath.set(at, from);
    }
    const leader = (cluster: Cluster): number => rootPath.has(cluster) ? root : cluster.first;
    const covered = new Map<number, () => Cluster[]>();
    let parent: number | undefined;
    for (let at = this.leaves[member]; parent === undefined && at.parent !== limit;) {
      const enclosing = at.parent!;
      const count = enclosing.children.length;
      const start = rootPath.get(enclosing)?.position ?? 0;
      const sibling = (offset: number): Cluster => enclosing.children[(start + offset) % count];
      const adopt = (from: number, span: number): void => {
        const length = Math.min(span, count - from);
        const clusters = (): Cluster[] => Array.from({ length }, (_, step) => sibling(from + step));
        covered.set(leader(sibling(from)), clusters);
      };
      const offset = (at.position - start + count) % count;
      const isDirect = limit !== undefined && this.isOversubscribed ||
        enclosing === this.everyone && count <= DIRECT_ZONES;
      if (isDirect) {
        if (offset > 0) parent = leader(sibling(0));
        else for (let other = 1; other < count; other++) adopt(other, 1);
      } else {
        const lowestBit = offset === 0 ? count : offset & -offset;
        if (offset > 0) parent = leader(sibling(offset - lowestBit));
        for (let span = 1; span < lowestBit && offset + span < count; span *= 2) {
          adopt(offset + span, span);
        }
      }
      at = enclosing;
    }
    return {
      parent,
      children: [...covered.keys()].reverse(),
      below: (child) => covered.get(child)!().flatMap(membersOf),
    };
  }
}

function newCluster(parent: Cluster | undefined, first: number): Cluster {
  const cluster: Cluster = { parent, position: parent?.children.length ?? 0, children: [], first };
  parent?.children.push(cluster);
  return cluster;
}

function membersOf(cluster: Cluster): number[] {
  return cluster.children.length === 0 ? [cluster.first] : cluster.children.flatMap(membersOf);
}
