/**
 * Finds threads for the new ranks of one request, and has them load their module without running
 * it. It does no I/O.
 */
import type { Place } from "../../collectives/layout.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import type { RankCommand } from "../rank/rank.ts";
import type { SlotAllocator } from "./slot_allocator.ts";

export interface RankSpec extends RankCommand {
  /** The prefix of its output under `--tag-output`. */
  label: string;
}

/** A new rank that has a thread, but has not yet been given its world. */
export interface PendingRank {
  actor: ActorId;
  isSpare: boolean;
  /** The dead rank whose place it takes, if any. */
  replaces?: ActorId;
  /** Resolves to what is wrong with its module, if anything. */
  loaded: Promise<string | undefined>;
}

export interface RecruitmentIo {
  /** Starts a node, on the host of `near` if that is given, and adds it to the slot allocator. */
  addNode(slots: number, near?: Place): Promise<NodeId | undefined>;
  specOf(actor: ActorId): { spec: RankSpec; name: string };
  load(actor: ActorId, spec: RankSpec, name: string): PendingRank["loaded"];
}

export class Recruitment {
  /** The ranks so far. If a method throws, the caller must dismiss them. */
  readonly pending: PendingRank[] = [];

  constructor(private readonly allocator: SlotAllocator, private readonly io: RecruitmentIo) {}

  async spawn(module: string, args: string[], ranks: number): Promise<void> {
    for (let rank = 0; rank < ranks; rank++) {
      const spare = this.allocator.takeSpare();
      const actor = spare ?? await this.anywhere(ranks - rank);
      const spec = { module, args, label: `+${rank}`, generation: 0 };
      this.load(actor, spare !== undefined, spec, `spawned rank ${rank}`);
    }
  }

  /** Takes up to `max` spares, which run what `model` runs and are numbered from `first` on. */
  grow(model: ActorId, first: number, max: number): void {
    const { spec } = this.io.specOf(model);
    for (let spare; this.pending.length < max && (spare = this.allocator.takeSpare());) {
      const number = first + this.pending.length;
      const rank = spec.rank === undefined ? undefined : number;
      const own = { ...spec, label: String(number), generation: 0, rank };
      this.load(spare, true, own, `rank ${number}`);
    }
  }

  /**
   * Finds a replacement for each of `dead`: a spare, or else a thread on the dead rank's host, or
   * else one anywhere. With `staysOnHost`, that host comes before a spare on another, since the
   * last checkpoint may be only in its cache folder.
   */
  async replace(dead: ActorId[], sparesOnly: boolean, staysOnHost: boolean): Promise<void> {
    const { allocator, io } = this;
    if (sparesOnly && allocator.spares < dead.length) {
      throw new Error(`${dead.length} are needed, and ${allocator.spares} spares are waiting`);
    }
    const load = (old: ActorId, actor: ActorId | undefined, isSpare: boolean): void => {
      const { spec, name } = io.specOf(old);
      this.load(actor, isSpare, { ...spec, generation: spec.generation + 1 }, name, old);
    };
    const lacksSpare = (old: ActorId, host?: number): boolean => {
      const spare = allocator.takeSpare(host);
      if (spare !== undefined) load(old, spare, true);
      return spare === undefined;
    };
    if (staysOnHost) dead = dead.filter((old) => lacksSpare(old, this.placeOf(old).host));
    if (sparesOnly || !staysOnHost) dead = dead.filter((old) => lacksSpare(old));
    // A dead node's ranks get a fresh node. Packing them onto the survivors would make the next
    // death cost more ranks.
    const fresh = new Map<NodeId, Promise<NodeId | undefined>>();
    for (const [node, own] of Map.groupBy(dead, nodeOf)) {
      if (!allocator.has(node)) fresh.set(node, io.addNode(own.length, this.placeOf(own[0])));
    }
    for (const [at, old] of dead.entries()) {
      const nearby = allocator.take(await fresh.get(nodeOf(old)) ?? nodeOf(old));
      if (nearby !== undefined) load(old, nearby, false);
      else if (lacksSpare(old)) {
        await Promise.all(fresh.values());
        load(old, await this.anywhere(dead.length - at), false);
      }
    }
  }

  private placeOf(actor: ActorId): Place {
    return this.allocator.placeOf(nodeOf(actor));
  }

  private async anywhere(slots: number): Promise<ActorId | undefined> {
    const { allocator, io } = this;
    return allocator.takeAny() ??
      allocator.take(await io.addNode(Math.min(slots, MAX_RANKS_PER_NODE)));
  }

  private load(
    actor: ActorId | undefined,
    isSpare: boolean,
    spec: RankSpec,
    name: string,
    replaces?: ActorId,
  ): void {
    if (actor === undefined) throw new Error("no node has room, and no other could be started");
    this.pending.push({ actor, isSpare, replaces, loaded: this.io.load(actor, spec, name) });
  }
}
