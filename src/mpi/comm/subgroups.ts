/** Works out which ranks form the communicators that `split`, `create` and `createGroup` make. */
import type { Exchange } from "../../collectives/exchange.ts";
import { allgather } from "../../collectives/movement.ts";
import { checkInteger, show, SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext } from "../../wire/ids.ts";
import { checkKeys, type CommunicatorOptions, OPTION_NAMES, withDefaults } from "../options.ts";
import { CommState } from "../state/comm_state.ts";
import { type Group, tableOf } from "./group.ts";

const MAX_INTEGER = Number.MAX_SAFE_INTEGER;

/** Collective. The state of the communicator of this rank's color, or null if its color is null. */
export async function splitState(
  parent: CommState,
  exchange: Exchange,
  color: number | null,
  key = 0,
): Promise<CommState | null> {
  const actors = await actorsOfColor(parent, exchange, color, key);
  return color === null ? null : parent.child(exchange, actors);
}

/** Collective. The members that have given this color, in the order of their keys. */
export async function actorsOfColor(
  parent: CommState,
  exchange: Exchange,
  color: number | null,
  key: number,
): Promise<ActorId[]> {
  if (color !== null) checkInteger("A color that is not null", color, -MAX_INTEGER, MAX_INTEGER);
  if (!Number.isFinite(key)) throw new TypeError(`A key must be a number, not ${show(key)}`);
  const all = await allgather(exchange, [color, key]) as [number | null, number][];
  return [...all.keys()]
    .filter((member) => all[member][0] === color)
    .sort((a, b) => all[a][1] - all[b][1])
    .map((member) => parent.actorOf(exchange.layout.ranks[member]));
}

/** Collective. A split whose color is a hash of the group, and whose key is the rank in it. */
export async function createState(
  parent: CommState,
  exchange: Exchange,
  group: Group,
): Promise<CommState | null> {
  const { actors } = tableOf(group);
  if (actors.some((actor) => parent.table.rankOf(actor) === undefined)) {
    throw new RangeError("Cannot create a communicator with ranks from outside this one");
  }
  const color = group.rank === undefined ? null : hashInto(0, actors);
  const state = await splitState(parent, exchange, color, group.rank);
  if (state === null || state.size === actors.length) return state;
  state.free();
  throw new SkeinError("MISMATCH", "Not every rank of the group passed that group to create()");
}

/**
 * Needs no message, because every member derives the same context from the parent's context, the
 * tag and the group. `countUntagged` numbers the calls that have no tag.
 */
export function localGroupState(
  parent: CommState,
  group: Group,
  options: CreateGroupOptions,
  countUntagged: () => number,
): CommState {
  checkKeys("createGroup", options, ["tag", ...OPTION_NAMES]);
  const { caller, table, context, settings, blanks, actor } = parent;
  caller.checkCommLimit();
  const { actors } = tableOf(group);
  const ranks = actors.map((member) => table.rankOf(member));
  if (ranks.includes(undefined) || group.rank === undefined) {
    throw new RangeError("The group must hold the caller, and no rank from another communicator");
  }
  const tag = options.tag === undefined ? `#${countUntagged()}` : `=${options.tag}`;
  const child = hashInto(context, [...tag, ...actors]);
  if (actor.mailbox.wasEverOpen(child)) {
    throw new RangeError(`The tag ${show(options.tag)} has been used with this group before`);
  }
  const childBlanks = [...ranks.keys()].filter((rank) => blanks.has(ranks[rank]!));
  return new CommState(caller, tableOf(group), child, withDefaults(options, settings), childBlanks);
}

/** Mixes numbers and single characters into `seed`, to give a context that all ranks can compute. */
export function hashInto(seed: number, items: readonly (number | string)[]): number {
  const numbers = items.map((item) => typeof item === "string" ? item.codePointAt(0)! : item);
  return numbers.reduce((hash, number) => deriveContext(hash, number), seed);
}

/** The options of the new communicator, and a `tag` that tells it from others of the same group. */
export type CreateGroupOptions = CommunicatorOptions & { tag?: string | number };
