import { checkInteger, show } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { RankTable } from "../state/rank_table.ts";

const TABLES = new WeakMap<Group, RankTable>();

/** The actors of a group. They are kept outside the object, so that programs do not see them. */
export function tableOf(group: Group): RankTable {
  const table = TABLES.get(group);
  if (table === undefined) throw new TypeError(`Expected a group, not ${show(group)}`);
  return table;
}

/**
 * An ordered set of ranks. Groups are local and immutable: no method communicates. A method throws
 * `RangeError` for a rank that the group does not have, and `TypeError` if `other` is not a group.
 */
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

  /**
   * A group of the given ranks, in the given order.
   *
   * @throws {RangeError} If a rank is given twice.
   */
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

  /** The numbers that the given ranks have in `other`, with undefined for one that is not in it. */
  translate(ranks: Iterable<number>, other: Group): (number | undefined)[] {
    return this.#actorsAt(ranks).map((actor) => tableOf(other).rankOf(actor));
  }

  /** `"identical"` for the same members in the same order, and `"similar"` in another order. */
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
