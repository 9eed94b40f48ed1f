/**
 * A rank's part in MPI across a snapshot: its counts, what it saves, and how that is set going again.
 *
 * Saving changes nothing, so a run without failures behaves as it would without snapshots. A message
 * that no receive has matched is saved where its data is: a small one at the receiver, a large or
 * synchronous one at the sender. After a rollback each sender sends its own again, in their order.
 */
import type { Envelope } from "../../actors/operations.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { between } from "../../mpi/comm/intercommunicator.ts";
import { stateOf } from "../../mpi/comm/point_to_point.ts";
import { quietly } from "../../mpi/promises.ts";
import { toBytes } from "../../wire/codec.ts";
import type { Binding } from "../mpi/binding.ts";
import { startInBackground } from "../mpi/collective.ts";
import { firstRepeatable, firstUnfinished } from "../mpi/collective_count.ts";
import type { RestingCall } from "../mpi/dispatch.ts";
import { follow, received, receiving, statusOf, transmit } from "../mpi/requests.ts";
import type { Arrival, Comm, Outgoing, Replay, Request, State } from "../mpi/state.ts";
import type { Firsts, Tally } from "./cut.ts";

/** A message that no receive has matched. Without `data`, its sender still has that. */
interface Queued {
  comm: number;
  /** A rank of the world. */
  sender: number;
  tag: number;
  data: Uint8Array | undefined;
}

export interface SavedCalls {
  state: State;
  resting: RestingCall | undefined;
  firsts: Firsts;
  queued: Queued[];
  /** The requests that are under way, apart from collectives. */
  open: Request[];
  /** The messages that `MPI_Mprobe` has taken, which have no buffers yet. */
  claimed: Map<Request, Arrival>;
}

function envelopesOf({ link }: Comm): Envelope[] {
  const { actor, context } = stateOf(link);
  return actor.mailbox.queued(context);
}

/** The requests that are under way. Those that have ended get their statuses, and fill their buffers. */
function openRequests({ state }: Binding, resting: RestingCall | undefined): Request[] {
  const awaited = typeof resting?.resumption === "object" ? resting.resumption.requests : [];
  const all = new Set([...state.requests.items.values(), ...state.freedReceives, ...awaited]);
  for (const request of all) statusOf(request);
  return [...all, ...state.messages.items.values()].filter(({ link }) => link !== undefined);
}

function claimedMessages({ state }: Binding): Map<Request, Arrival> {
  const claimed = new Map<Request, Arrival>();
  for (const request of state.messages.items.values()) {
    const arrival = request.link!.arrival!();
    if (arrival !== undefined) claimed.set(request, arrival);
  }
  return claimed;
}

export function countCalls(
  mpi: Binding,
  resting: RestingCall | undefined,
): Pick<Tally, "unsettledSends" | "comms"> {
  const { state } = mpi;
  const inUse = new Set([...openRequests(mpi, resting), ...state.outgoing].map(({ comm }) => comm));
  const claimed = Map.groupBy(claimedMessages(mpi).keys(), ({ comm }) => comm);
  let unsettledSends = state.outgoing.size;
  const comms = Array.from(state.counted.values(), (comm) => {
    const { id, group, remote = group, collectives } = comm;
    const envelopes = envelopesOf(comm);
    unsettledSends -= envelopes.filter(({ id }) => id !== 0).length;
    return {
      id,
      isOpen: comm.users > 0 || inUse.has(comm),
      firstUnfinished: firstUnfinished(collectives),
      firstRepeatable: firstRepeatable(mpi, collectives),
      started: collectives.started,
      sent: remote.map((rank, peer): [number, number] => [rank, comm.sent[peer]])
        .filter(([, messages]) => messages > 0),
      arrived: comm.received + envelopes.length + (claimed.get(comm)?.length ?? 0),
      members: comm.isMadeLocally ? group : undefined,
    };
  });
  return { unsettledSends, comms };
}

/** Drops the communicators and the replays that no snapshot will need any more. */
export function forgetBefore({ state }: Binding, firsts: Firsts): void {
  for (const [id, { collectives: { replays } }] of state.counted) {
    const first = firsts.get(id);
    if (first === undefined) state.counted.delete(id);
    for (const number of replays.keys()) if (number < (first ?? Infinity)) replays.delete(number);
  }
}

/** An encoded `SavedCalls`. */
export function saveCalls(
  mpi: Binding,
  firsts: Firsts,
  resting: RestingCall | undefined,
): Uint8Array {
  const { state } = mpi;
  const requests = openRequests(mpi, resting);
  const queued = [...state.counted.values()].flatMap((comm) =>
    envelopesOf(comm).map(({ source, tag, id, body }): Queued => ({
      comm: comm.id,
      sender: (comm.remote ?? comm.group)[stateOf(comm.link).rankOf(source)],
      tag,
      data: id === 0 ? body : undefined,
    }))
  );
  const open = requests.filter(({ transfer }) => transfer !== undefined);
  const saved = { state, resting, firsts, queued, open, claimed: claimedMessages(mpi) };
  return toBytes(withoutLinks(saved satisfies SavedCalls));
}

/** A copy that leaves out each field named `link`. What was shared stays so. */
function withoutLinks(value: unknown, copies = new Map<unknown, unknown>()): unknown {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return value;
  if (copies.has(value)) return copies.get(value);
  const copyOf = (part: unknown): unknown => withoutLinks(part, copies);
  const copy = new (value.constructor as ObjectConstructor)();
  copies.set(value, copy);
  if (copy instanceof Map) {
    for (const [key, item] of value as Map<unknown, unknown>) copy.set(copyOf(key), copyOf(item));
  } else if (copy instanceof Set) {
    for (const item of value as Set<unknown>) copy.add(copyOf(item));
  } else {
    for (const [key, item] of Object.entries(value)) {
      Reflect.set(copy, key, key === "link" ? undefined : copyOf(item));
    }
  }
  return copy;
}

/** Gives the communicators of a restored state their links. It sends no message. */
export function reopenComms({ state, world }: Binding): void {
  // The ids of later communicators derive from these, and must differ from those of earlier restores.
  const restores = ++state.restores;
  for (const comm of state.counted.values()) {
    const { id, isLow, remote } = comm;
    const group = world.group.include(comm.group);
    if (remote === undefined) {
      comm.link = world.createGroup(group, { tag: `restore ${restores} of ${id}` });
    } else {
      const other = world.group.include(remote);
      const [low, high] = isLow ? [group, other] : [other, group];
      comm.link = between(world, low, high, [restores, id]);
    }
  }
}

/** Sets all that was under way going again. Collective over `control`. */
export async function restoreCalls(
  mpi: Binding,
  { firsts, queued, open, claimed }: SavedCalls,
  control: Communicator,
): Promise<void> {
  const comms = [...mpi.state.counted.values()];
  const bySender = Map.groupBy(queued, ({ sender }) => sender);
  const parts = Array.from({ length: control.size }, (_, rank) => bySender.get(rank) ?? []);
  sendAgain(mpi, await control.alltoall(parts));
  // A program may count on finding what it had probed, so nobody goes on until all is back.
  while (comms.flatMap(envelopesOf).length < queued.length) {
    await mpi.host.sleep(1);
    control.iprobe();
  }
  await control.barrier();
  for (const request of open.sort((a, b) => a.posted - b.posted)) {
    const { comm, transfer, outgoing } = request;
    if (claimed.has(request)) request.link = received(mpi, request, claimed.get(request)!);
    else if (transfer!.mode === "recv") request.link = receiving(mpi, comm, transfer!, false);
    else follow(mpi, request, outgoing);
  }
  for (const comm of comms) {
    repeatCollectives(mpi, comm, firsts.get(comm.id)!);
    if (comm.users === 0) comm.link.free();
  }
}

/** `wanted` has, for each rank of the world, the messages of this rank's that were in its queues. */
function sendAgain(mpi: Binding, wanted: Queued[][]): void {
  const { state } = mpi;
  const keyOf = (comm: Comm, peer: number): string => `${comm.id} ${peer}`;
  const unsent = Map.groupBy([...state.outgoing].reverse(), ({ comm, peer }) => keyOf(comm, peer));
  state.outgoing.clear();
  if (state.attached !== undefined) state.attached.used = 0;
  for (const [rank, messages] of wanted.entries()) {
    for (const { comm: id, tag, data } of messages) {
      const comm = state.counted.get(id)!;
      const peer = (comm.remote ?? comm.group).indexOf(rank);
      const outgoing: Outgoing = data === undefined
        ? unsent.get(keyOf(comm, peer))!.pop()!
        : { comm, mode: "send", peer, tag, data, link: undefined };
      transmit(mpi, outgoing);
    }
  }
}

/** Starts a communicator's collectives from number `first` on, up to the call that the rank is in. */
function repeatCollectives(mpi: Binding, { link, collectives }: Comm, first: number): void {
  const { started, unfinished, replays } = collectives;
  collectives.unfinished = new Map();
  collectives.started = first;
  for (let number = first; number < started; number++) {
    const way = unfinished.get(number);
    if (typeof way === "object") startInBackground(mpi, way);
    else if (way === undefined) {
      quietly(replay(link as Communicator, replays.get(number)!));
      collectives.started++;
    }
  }
}

/** Takes part in a collective whose result this rank has already. */
function replay(link: Communicator, { method, data, operator, root }: Replay): Promise<unknown> {
  const options = { root: root! };
  if (method === "scan" || method === "exscan") return link[method](data, operator as "sum");
  if (method === "reduce") return link.reduce(data, operator as "sum", options);
  return method === "scatter"
    ? link.scatter(data as Uint8Array[], options)
    : link[method](data, options);
}
