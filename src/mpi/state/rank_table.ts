import { Layout, type Place } from "../../collectives/layout.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";

/** Where each node is. A node's place never changes, and all ranks are told the same. */
export type Topology = Map<NodeId, Place>;

/** Maps ranks to actors. A table is immutable, so simulated ranks can share it and its caches. */
export class RankTable {
  private ranks: Map<ActorId, number> | undefined;
  private byNode: Map<NodeId, ActorId[]> | undefined;
  private cached: { blanks: string; layout: Layout } | undefined;

  constructor(readonly actors: readonly ActorId[], readonly topology: Topology) {}

  placeOf(actor: ActorId): Place {
    return this.topology.get(nodeOf(actor))!;
  }

  rankOf(actor: ActorId): number | undefined {
    this.ranks ??= new Map(this.actors.map((actor, rank) => [actor, rank]));
    return this.ranks.get(actor);
  }

  actorsOn(node: NodeId): ActorId[] {
    return (this.byNode ??= Map.groupBy(this.actors, nodeOf)).get(node) ?? [];
  }

  with(actors: readonly ActorId[]): RankTable {
    return new RankTable(actors, this.topology);
  }

  /** The layout for collectives. It leaves out the blanks, so that trees have no holes. */
  layout(blanks: ReadonlySet<number>): Layout {
    const key = [...blanks].join();
    if (this.cached?.blanks !== key) {
      const ranks = [...this.actors.keys()].filter((rank) => !blanks.has(rank));
      const layout = new Layout(ranks, (rank) => this.placeOf(this.actors[rank]));
      this.cached = { blanks: key, layout };
    }
    return this.cached.layout;
  }
}
