import type { Place } from "../../collectives/layout.ts";
import type { RankSet } from "../../mpi/dynamic/supervisor_requests.ts";
import {
  type ActorId,
  actorId,
  GENERATIONS,
  type NodeId,
  nodeOf,
  threadIndexOf,
} from "../../wire/ids.ts";
import { EXTRA_THREADS } from "../../wire/limits.ts";

interface NodeSlots {
  place: Place;
  /** How many ranks the node is meant to run. It has room for `EXTRA_THREADS` more. */
  slots: number;
  /** How many of those slots are still unused spares. */
  spares: number;
  /** For each thread index from 1 on, how many actors have had it. */
  uses: number[];
  taken: Set<number>;
}

/** Decides on which node, and under which thread index, each new rank runs. */
export class SlotAllocator {
  private readonly live = new Map<NodeId, NodeSlots>();
  /** Every node's location, including dead nodes. */
  private readonly places = new Map<NodeId, Place>();

  constructor(private readonly running: ReadonlySet<ActorId>) {}

  readonly isRunning = (actor: ActorId): boolean => this.running.has(actor);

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

  /** The places of all nodes there have been, those of the live ones first. */
  allPlaces(): Place[] {
    const rank = ({ node }: Place): number => Number(!this.live.has(node));
    return [...this.places.values()].sort((a, b) => rank(a) - rank(b));
  }

  /** The actors, with the places of their nodes. */
  rankSetOf(actors: readonly ActorId[]): RankSet {
    return { actors, places: [...new Set(actors.map(nodeOf))].map((node) => this.placeOf(node)) };
  }

  /**
   * Takes a free thread index on the node, and returns the new actor's id. Undefined if there is
   * none.
   */
  take(node: NodeId | undefined): ActorId | undefined {
    const entry = this.live.get(node!);
    const at = entry === undefined ? -1 : freeThread(entry);
    if (entry === undefined || at < 0) return undefined;
    entry.taken.add(at + 1);
    return actorId(node!, at + 1, entry.uses[at]++);
  }

  /** Takes a spare, and only one on `host` if that is given. */
  takeSpare(host?: number): ActorId | undefined {
    const entry = [...this.live.values()].find(({ spares, place }) =>
      spares > 0 && (host === undefined || place.host === host)
    );
    if (entry !== undefined) entry.spares--;
    return this.take(entry?.place.node);
  }

  /** Takes a thread index on the node that has the fewest ranks for its slots. */
  takeAny(): ActorId | undefined {
    const counts = Map.groupBy(this.running, nodeOf);
    const load = ({ place, slots }: NodeSlots): number =>
      (counts.get(place.node)?.length ?? 0) / slots;
    const open = [...this.live.values()].filter((entry) => freeThread(entry) >= 0);
    return this.take(open.sort((a, b) => load(a) - load(b))[0]?.place.node);
  }

  /** Frees the thread index of an actor whose thread has ended. */
  release(actor: ActorId): void {
    this.live.get(nodeOf(actor))?.taken.delete(threadIndexOf(actor));
  }

  /** Gives back a spare that was not needed after all. */
  returnSpare(actor: ActorId): void {
    const entry = this.live.get(nodeOf(actor));
    if (entry !== undefined) entry.spares++;
  }
}

function freeThread({ uses, taken }: NodeSlots): number {
  return uses.findIndex((count, at) => count < GENERATIONS && !taken.has(at + 1));
}
