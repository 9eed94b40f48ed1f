import type { Place } from "../../collectives/layout.ts";
import {
  type ActorId,
  actorId,
  GENERATIONS,
  type NodeId,
  nodeOf,
  threadIndexOf,
} from "../../wire/ids.ts";
import { EXTRA_THREADS } from "../../wire/limits.ts";

interface Site {
  place: Place;
  /** How many ranks it is meant for. */
  slots: number;
  /** How many of those still wait as spares. */
  spares: number;
  /** For each seat from 1, how many threads have had it. */
  uses: number[];
  taken: Set<number>;
}

/** The seats of a program's nodes, and which of them a new rank should get. */
export class SlotAllocator {
  private readonly live = new Map<NodeId, Site>();
  /** Of the dead too. */
  private readonly places = new Map<NodeId, Place>();

  constructor(private readonly running: ReadonlySet<ActorId>) {}

  get spares(): number {
    return [...this.live.values()].reduce((sum, { spares }) => sum + spares, 0);
  }

  add(place: Place, slots: number, spares = 0): void {
    const uses = new Array<number>(slots + EXTRA_THREADS).fill(0);
    this.live.set(place.node, { place, slots, spares, uses, taken: new Set() });
    this.places.set(place.node, place);
  }

  remove(node: NodeId): void {
    this.live.delete(node);
  }

  has(node: NodeId): boolean {
    return this.live.has(node);
  }

  placeOf(node: NodeId): Place {
    return this.places.get(node)!;
  }

  placesOf(actors: readonly ActorId[]): Place[] {
    return [...new Set(actors.map(nodeOf))].map((node) => this.placeOf(node));
  }

  /** A free seat of the node. */
  take(node: NodeId | undefined): ActorId | undefined {
    const site = this.live.get(node!);
    const at = site === undefined ? -1 : freeSeat(site);
    if (site === undefined || at < 0) return undefined;
    site.taken.add(at + 1);
    return actorId(node!, at + 1, site.uses[at]++);
  }

  takeSpare(): ActorId | undefined {
    const site = [...this.live.values()].find(({ spares }) => spares > 0);
    if (site !== undefined) site.spares--;
    return this.take(site?.place.node);
  }

  /** A seat on the node that has the fewest ranks for its slots. */
  takeAny(): ActorId | undefined {
    const counts = Map.groupBy(this.running, nodeOf);
    const load = ({ place, slots }: Site): number => (counts.get(place.node)?.length ?? 0) / slots;
    const open = [...this.live.values()].filter((site) => freeSeat(site) >= 0);
    return this.take(open.sort((a, b) => load(a) - load(b))[0]?.place.node);
  }

  /** The actor's thread has ended. */
  release(actor: ActorId): void {
    this.live.get(nodeOf(actor))?.taken.delete(threadIndexOf(actor));
  }

  /** The spare was not needed after all. */
  returnSpare(actor: ActorId): void {
    const site = this.live.get(nodeOf(actor));
    if (site !== undefined) site.spares++;
  }
}

function freeSeat({ uses, taken }: Site): number {
  return uses.findIndex((count, at) => count < GENERATIONS && !taken.has(at + 1));
}
