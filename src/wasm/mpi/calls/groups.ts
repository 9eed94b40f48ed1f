/** Groups. None of these calls communicates. */
import type { Group as SkeinGroup } from "../../../mpi/comm/group.ts";
import type { Binding, Call, Calls } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { checkCount, checkRank, MpiError } from "../errors.ts";
import { find, isPredefined } from "../handles.ts";
import type { Group } from "../state.ts";

const COMPARISONS = { identical: MPI.IDENT, similar: MPI.SIMILAR, unequal: MPI.UNEQUAL };

export function groupOf(mpi: Binding, handle: number): SkeinGroup {
  return mpi.world.group.include(find(mpi.state.groups, handle));
}

export function compareGroups({ world }: Binding, a: Group, b: Group): number {
  return COMPARISONS[world.group.include(a).compare(world.group.include(b))];
}

function combining(method: "union" | "intersection" | "difference"): Call {
  return (mpi, a, b, result) =>
    mpi.setGroup(result, mpi.worldRanks(groupOf(mpi, a)[method](groupOf(mpi, b))));
}

/** Reads the ranks that a call names, in a group of `size`. */
type Reader = (mpi: Binding, count: number, array: number, size: number) => number[];

const listed: Reader = ({ memory }, count, array) => memory.ints(array, count);

const inRanges: Reader = ({ memory }, count, array, size) => {
  const ranks: number[] = [];
  for (let at = 0; at < count && ranks.length <= size; at++) {
    const [first, last, stride] = memory.ints(array + 12 * at, 3);
    if (stride === 0 || (last - first) * stride < 0) {
      throw new MpiError(ERR.ARG, `steps of ${stride} do not lead from ${first} to ${last}`);
    }
    for (let rank = first; (last - rank) * stride >= 0; rank += stride) {
      ranks.push(checkRank(rank, size));
    }
  }
  return ranks;
};

function selecting(method: "include" | "exclude", read: Reader): Call {
  return (mpi, handle, count, array, result) => {
    const group = groupOf(mpi, handle);
    const ranks = read(mpi, checkCount(count), array, group.size);
    for (const rank of ranks) checkRank(rank, group.size);
    if (new Set(ranks).size < ranks.length) throw new MpiError(ERR.RANK, "a rank is named twice");
    mpi.setGroup(result, mpi.worldRanks(group[method](ranks)));
  };
}

export const GROUPS: Calls = {
  Group_size: ({ state, memory }, group, result) =>
    memory.setInt(result, find(state.groups, group).length),

  Group_rank: (mpi, group, result) =>
    mpi.memory.setInt(result, groupOf(mpi, group).rank ?? MPI.UNDEFINED),

  Group_translate_ranks({ state, memory }, from, count, ranks, to, results) {
    const members = find(state.groups, from);
    const there = new Map(find(state.groups, to).map((member, rank) => [member, rank]));
    const translate = (rank: number): number =>
      rank === MPI.PROC_NULL
        ? rank
        : there.get(members[checkRank(rank, members.length)]) ?? MPI.UNDEFINED;
    memory.setInts(results, memory.ints(ranks, checkCount(count)).map(translate));
  },

  Group_compare(mpi, a, b, result) {
    const { groups } = mpi.state;
    mpi.memory.setInt(result, compareGroups(mpi, find(groups, a), find(groups, b)));
  },

  Group_union: combining("union"),
  Group_intersection: combining("intersection"),
  Group_difference: combining("difference"),
  Group_incl: selecting("include", listed),
  Group_excl: selecting("exclude", listed),
  Group_range_incl: selecting("include", inRanges),
  Group_range_excl: selecting("exclude", inRanges),

  Group_free({ state, memory }, pointer) {
    const handle = memory.int(pointer);
    find(state.groups, handle);
    // Calls give out `MPI_GROUP_EMPTY`, so a program may free it.
    if (!isPredefined(handle)) state.groups.items.delete(handle);
    memory.setInt(pointer, MPI.GROUP_NULL);
  },
};
