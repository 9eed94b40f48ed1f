/** Makes, compares and frees communicators. */
import type { Communicator } from "../../../mpi/comm/communicator.ts";
import { between, type Intercommunicator } from "../../../mpi/comm/intercommunicator.ts";
import { stateOf } from "../../../mpi/comm/point_to_point.ts";
import type { Binding, Calls, Steps } from "../binding.ts";
import { collectively, inBackground } from "../collective_count.ts";
import { ERR, MPI } from "../constants.ts";
import { checkRank, MpiError } from "../errors.ts";
import { add, find, findOwn } from "../handles.ts";
import { release, requestFor, setRequest } from "../requests.ts";
import type { Comm, Group, Handler } from "../state.ts";
import { copyAttributes, deleteAttributes } from "./attributes.ts";
import { compareGroups, groupOf } from "./groups.ts";
import { checkInfo } from "./info.ts";

type Link = Comm["link"];

/** What a new communicator has beside its ranks. */
type Traits = Partial<Comm>;

/** The record of a communicator. It has no handle yet, unless `traits` give it one. */
export function newComm(mpi: Binding, link: Link, handler: Handler, traits: Traits = {}): Comm {
  const group = mpi.worldRanks(link.group);
  const remote = "remoteSize" in link ? mpi.worldRanks(link.remoteGroup) : undefined;
  const comm: Comm = {
    id: stateOf(link).revokeContext,
    handle: MPI.COMM_NULL,
    name: "",
    attributes: new Map(),
    group,
    remote,
    isLow: "remoteSize" in link && link.isLow,
    isMadeLocally: false,
    sent: new Float64Array((remote ?? group).length),
    received: 0,
    collectives: { started: 0, unfinished: new Map(), replays: new Map() },
    handler,
    topology: undefined,
    groupsMade: new Map(),
    users: 1,
    link,
    ...traits,
  };
  mpi.state.counted.set(comm.id, comm);
  return comm;
}

/** Writes the handle of a communicator that has been made from `parent`, or the null handle. */
export function setComm(
  mpi: Binding,
  parent: Comm,
  result: number,
  link: Link | null,
  traits: Traits = {},
): void {
  if (link === null) return mpi.memory.setInt(result, MPI.COMM_NULL);
  const comm = newComm(mpi, link, parent.handler, traits);
  comm.handle = add(mpi.state.comms, comm);
  mpi.memory.setInt(result, comm.handle);
}

/**
 * The steps of a collective that makes a communicator. If it fails, the handle is null. The call
 * `isRepeatable` if it has communicated in no other way.
 */
export function* derive(
  mpi: Binding,
  parent: Comm,
  result: number,
  make: () => Promise<Link | null>,
  traits?: Traits,
  isRepeatable = true,
): Steps {
  mpi.memory.setInt(result, MPI.COMM_NULL);
  setComm(mpi, parent, result, yield* collectively(mpi, parent, make(), isRepeatable), traits);
}

/**
 * Like `derive`, for a call that gives a request. The program may keep the handle's value at once,
 * so the handle is set aside now, and becomes valid when the request ends.
 */
export function deriveLater(
  mpi: Binding,
  parent: Comm,
  [result, request]: [result: number, request: number],
  make: () => Promise<Link>,
  traits?: Traits,
): void {
  const { comms } = mpi.state;
  mpi.checkResult(request);
  mpi.checkResult(result);
  const handle = add(comms, parent);
  comms.items.delete(handle);
  mpi.memory.setInt(result, handle);
  const { handler } = parent;
  const made = inBackground(mpi, parent, make(), (link) => {
    comms.items.set(handle, newComm(mpi, link, handler, { ...traits, handle }));
  });
  setRequest(mpi, request, requestFor(mpi, parent, made));
}

function copyOf({ link }: Comm): Promise<Link> {
  return "remoteSize" in link ? split(link, 0, link.rank) as Promise<Link> : link.dup();
}

function split(link: Link, color: number | null, key: number): Promise<Link | null> {
  return link.split({ color, key });
}

function* duplicate(mpi: Binding, parent: Comm, result: number): Steps {
  mpi.memory.setInt(result, MPI.COMM_NULL);
  const link = yield* collectively(mpi, parent, copyOf(parent));
  // The callbacks come second, so that the failure of one cannot leave the other ranks waiting.
  try {
    const attributes = yield* copyAttributes(parent);
    setComm(mpi, parent, result, link, { attributes, topology: parent.topology });
  } catch (error) {
    link.free();
    throw error;
  }
}

function subgroupOf(mpi: Binding, comm: Comm, handle: number): Group {
  const group = find(mpi.state.groups, handle);
  if (new Set(group).isSubsetOf(new Set(comm.group))) return group;
  throw new MpiError(ERR.GROUP, "the group has ranks that the communicator has not");
}

function remoteOf({ remote }: Comm): Group {
  if (remote === undefined) throw new MpiError(ERR.COMM, "this call needs an intercommunicator");
  return remote;
}

/** What the leaders of two groups tell each other. */
interface Introduction {
  group: Group;
  /** The leader's rank in the world, and its count of such calls. No other meeting has both. */
  key: number[];
}

async function introduce(
  mpi: Binding,
  local: Comm & { link: Communicator },
  leader: number,
  meet: ((own: Introduction) => Promise<Introduction>) | undefined,
): Promise<Intercommunicator> {
  const own = { group: local.group, key: [mpi.world.rank, mpi.state.intercommsMade++] };
  const met = meet && [own, await meet(own)];
  const both = await local.link.bcast(met, { root: leader }) as Introduction[];
  if (!new Set(both[0].group).isDisjointFrom(new Set(both[1].group))) {
    throw new MpiError(ERR.COMM, "the two groups have a rank in common");
  }
  const [low, high] = both.sort((a, b) => a.group[0] - b.group[0]);
  const groups = [low, high].map(({ group }) => mpi.world.group.include(group));
  const key = [...low.key, ...high.key];
  return between(mpi.world, groups[0], groups[1], key);
}

export const COMMUNICATORS: Calls = {
  Comm_rank: (mpi, comm, result) => mpi.memory.setInt(result, mpi.comm(comm).link.rank),
  Comm_size: (mpi, comm, result) => mpi.memory.setInt(result, mpi.comm(comm).group.length),
  Comm_group: (mpi, comm, result) => mpi.setGroup(result, mpi.comm(comm).group),
  Comm_get_parent: ({ memory }, result) => memory.setInt(result, MPI.COMM_NULL),
  Comm_test_inter: (mpi, comm, flag) =>
    mpi.memory.setInt(flag, mpi.comm(comm).remote !== undefined),
  Comm_remote_size: (mpi, comm, result) =>
    mpi.memory.setInt(result, remoteOf(mpi.comm(comm)).length),
  Comm_remote_group: (mpi, comm, result) => mpi.setGroup(result, remoteOf(mpi.comm(comm))),

  Comm_compare(mpi, first, second, result) {
    const a = mpi.comm(first);
    const b = mpi.comm(second);
    // The constants grow with the difference.
    const worst = Math.max(
      a === b ? MPI.IDENT : MPI.CONGRUENT,
      compareGroups(mpi, a.group, b.group),
      compareGroups(mpi, a.remote ?? [], b.remote ?? []),
    );
    mpi.memory.setInt(result, worst);
  },

  Comm_dup: (mpi, comm, result) => duplicate(mpi, mpi.comm(comm), result),

  Comm_dup_with_info(mpi, handle, info, result) {
    const comm = mpi.comm(handle);
    checkInfo(mpi, info);
    return duplicate(mpi, comm, result);
  },

  *Comm_idup(mpi, handle, result, request) {
    const comm = mpi.comm(handle);
    const traits = { attributes: yield* copyAttributes(comm), topology: comm.topology };
    deriveLater(mpi, comm, [result, request], () => copyOf(comm), traits);
  },

  Comm_split(mpi, handle, color, key, result) {
    const comm = mpi.comm(handle);
    const isOut = color === MPI.UNDEFINED;
    if (color < 0 && !isOut) throw new MpiError(ERR.ARG, `the color is ${color}`);
    return derive(mpi, comm, result, () => split(comm.link, isOut ? null : color, key));
  },

  Comm_split_type(mpi, handle, type, key, info, result) {
    const comm = mpi.comm(handle);
    checkInfo(mpi, info);
    if (type !== MPI.COMM_TYPE_SHARED && type !== MPI.UNDEFINED) {
      throw new MpiError(ERR.ARG, "the type is neither MPI_COMM_TYPE_SHARED nor MPI_UNDEFINED");
    }
    const color = type === MPI.UNDEFINED ? null : mpi.world.placeOf(mpi.world.rank).host;
    return derive(mpi, comm, result, () => split(comm.link, color, key));
  },

  Comm_create(mpi, handle, groupHandle, result) {
    const comm = mpi.comm(handle);
    const { link } = comm;
    const group = mpi.world.group.include(subgroupOf(mpi, comm, groupHandle));
    return derive(mpi, comm, result, () => {
      if (!("remoteSize" in link)) return link.create(group);
      return split(link, group.rank === undefined ? null : 0, group.rank ?? 0);
    });
  },

  Comm_create_group(mpi, handle, groupHandle, tag, result) {
    const comm = mpi.intracomm(handle);
    const members = subgroupOf(mpi, comm, groupHandle);
    mpi.memory.setInt(result, MPI.COMM_NULL);
    if (!members.includes(mpi.world.rank)) return;
    // Skein takes each tag once for a group, and MPI any number of times.
    const key = `${tag} ${members.join()}`;
    const made = comm.groupsMade.get(key) ?? 0;
    comm.groupsMade.set(key, made + 1);
    const link = comm.link.createGroup(groupOf(mpi, groupHandle), { tag: `${tag} ${made}` });
    setComm(mpi, comm, result, link, { isMadeLocally: true });
  },

  *Comm_free(mpi, pointer) {
    const { state: { comms }, memory } = mpi;
    const comm = findOwn(comms, mpi.comm(memory.int(pointer)).handle);
    yield* deleteAttributes(comm);
    comms.items.delete(comm.handle);
    memory.setInt(pointer, MPI.COMM_NULL);
    mpi.state.frees++;
    release(mpi, comm);
  },

  Intercomm_create(mpi, handle, leader, bridgeHandle, remoteLeader, tag, result) {
    const local = mpi.intracomm(handle);
    let meet: Parameters<typeof introduce>[3];
    if (checkRank(leader, local.group.length) === local.link.rank) {
      const bridge = find(mpi.state.comms, bridgeHandle);
      const dest = checkRank(remoteLeader, (bridge.remote ?? bridge.group).length);
      if (tag < 0) throw new MpiError(ERR.TAG, `the tag is ${tag}`);
      meet = async (own) =>
        (await bridge.link.sendrecv<Introduction>(own, { dest, source: dest, tag })).data;
    }
    return derive(mpi, local, result, () => introduce(mpi, local, leader, meet), {}, false);
  },

  Intercomm_merge(mpi, handle, high, result) {
    const comm = mpi.comm(handle);
    remoteOf(comm);
    const link = comm.link as Intercommunicator;
    return derive(mpi, comm, result, () => link.merge({ high: high !== 0 }));
  },
};
