import { checkInteger, show } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { RankTable } from "../state/rank_table.ts";

const TABLES = new WeakMap<Group, RankTable>();

export function tableOf(group: Group): RankTable {
  const table = TABLES.get(group);
  if (table === undefined) throw new TypeError(`Expected a group, not ${show(group)}`);
  return table;
}

/** An ordered set of ranks. Groups are local and immutable: no method communicates. */
export class Group {
  /** How many ranks it has. */
  readonly size: number;
  /** The caller's rank in it, or undefined if the caller is not in it. */
  readonly rank: number | undefined;
  readonly #caller: ActorId;

  /** @internal */
  constructor(table: RankTable, caller: ActorId) {
    TABLES.set(this, table);
    this.#caller = caller;
    this.size = table.actors.length;
    this.rank = table.rankOf(caller);
  }

  /** The given ranks, in the given order. */
  include(ranks: Iterable<number>): Group {
    const actors = this.#actorsAt(ranks);
    if (new Set(actors).size < actors.length) {
      throw new RangeError("Cannot include a rank in a group twice");
    }
    return this.#with(actors);
  }

  /** All but the given ranks, in order. */
  exclude(ranks: Iterable<number>): Group {
    return this.difference(this.#with(this.#actorsAt(ranks)));
  }

  /** This group, followed by those of `other` that are not in it. */
  union(other: Group): Group {
    return this.#with([...new Set([...tableOf(this).actors, ...tableOf(other).actors])]);
  }

  /** Those that are also in `other`, in this group's order. */
  intersection(other: Group): Group {
    return this.#with(tableOf(this).actors.filter((a) => tableOf(other).rankOf(a) !== undefined));
  }

  /** Those that are not in `other`, in this group's order. */
  difference(other: Group): Group {
    return this.#with(tableOf(this).actors.filter((a) => tableOf(other).rankOf(a) === undefined));
  }

  /** What the given ranks are called in `other`: undefined for one that is not in it. */
  translate(ranks: Iterable<number>, other: Group): (number | undefined)[] {
    return this.#actorsAt(ranks).map((actor) => tableOf(other).rankOf(actor));
  }

  /** `"similar"` means the same members in another order. */
  compare(other: Group): "identical" | "similar" | "unequal" {
    const there = tableOf(this).actors.map((actor) => tableOf(other).rankOf(actor));
    if (this.size !== other.size || there.includes(undefined)) return "unequal";
    return there.every((rank, at) => rank === at) ? "identical" : "similar";
  }

  #actorsAt(ranks: Iterable<number>): ActorId[] {
    const { actors } = tableOf(this);
    return [...ranks].map((rank) => actors[checkInteger("A rank", rank, 0, this.size - 1)]);
  }

  #with(actors: ActorId[]): Group {
    return new Group(tableOf(this).with(actors), this.#caller);
  }
}
