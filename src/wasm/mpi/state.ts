/**
 * All that the binding remembers between calls. It is plain data, so that it can be saved with the
 * module's memory. The only exception is each field named `link`, which leads to the live object
 * in Skein that the record stands for. Snapshots store it, so a change needs a new version of theirs.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { Intercommunicator } from "../../mpi/comm/intercommunicator.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { MPI } from "./constants.ts";
import type { Buffer } from "./datatypes/buffers.ts";
import { PREDEFINED } from "./datatypes/predefined.ts";
import type { Shape } from "./datatypes/shape.ts";
import type { Failure } from "./errors.ts";
import { newTable, type Table } from "./handles.ts";

/** A group lists its members by their ranks in the world. */
export type Group = readonly number[];

/** One of MPI's own by its handle, or a function of the program's. */
export type Handler = { predefined: number } | { pointer: number };

export interface Keyval {
  handle: number;
  holder: "comms" | "types";
  /** Pointers to the program's functions. */
  copy: number;
  destroy: number;
  extra: number;
}

/** A communicator or a datatype. */
export interface Named {
  handle: number;
  name: string;
  /** In the order in which they were set. */
  attributes: Map<Keyval, number>;
}

export type Topology =
  | { kind: typeof MPI.CART; dims: number[]; periodic: boolean[] }
  | { kind: typeof MPI.GRAPH; index: number[]; edges: number[] }
  | { kind: typeof MPI.DIST_GRAPH; sources: Edge[]; destinations: Edge[]; isWeighted: boolean };

export interface Edge {
  rank: number;
  weight: number;
}

/** What a rank gave to a collective that it has finished. With it the rank can take part again. */
export interface Replay {
  method: "bcast" | "gather" | "scatter" | "reduce" | "scan" | "exscan";
  data: TypedArray | Uint8Array[] | undefined;
  operator: string | undefined;
  root: number | undefined;
}

/** How to start a nonblocking collective again. */
export interface Restart {
  name: string;
  args: number[];
  request: Request;
  /** `State.frees` at its start. After any further free, `args` may hold a stale handle. */
  frees: number;
}

/** A rank's collectives on one communicator, by their numbers from 0. */
export interface Collectives {
  started: number;
  /**
   * Those whose end the program has not seen, oldest first. "call" marks the blocking call that the
   * rank is in, if that can simply be made again.
   */
  unfinished: Map<number, Restart | "call" | undefined>;
  /** Some of the latest, oldest first. */
  replays: Map<number, Replay>;
}

export interface Comm extends Named {
  /** The same on all its ranks, and through all rollbacks. */
  id: number;
  group: Group;
  /** The other group of an intercommunicator. */
  remote: Group | undefined;
  /** Of an intercommunicator: whether `group` comes first where the two need an order. */
  isLow: boolean;
  /** Whether `MPI_Comm_create_group` has made it, which its ranks may call at any distance in time. */
  isMadeLocally: boolean;
  /** How many messages this rank has sent to each peer, and how many it has received in all. */
  sent: Float64Array;
  received: number;
  collectives: Collectives;
  handler: Handler;
  topology: Topology | undefined;
  /** How often `MPI_Comm_create_group` has been called with each tag and group. */
  groupsMade: Map<string, number>;
  /** Its handle counts, and each persistent request, which may be started after `MPI_Comm_free`. */
  users: number;
  link: Communicator | Intercommunicator;
}

export interface Datatype extends Named {
  shape: Shape;
  isCommitted: boolean;
  /** The call that made it, as `MPI_Type_get_contents` tells it. */
  recipe: { combiner: number; integers: number[]; addresses: number[]; types: Datatype[] };
}

export interface UserOperator {
  pointer: number;
  commutes: boolean;
}

/** A send or a receive, with its arguments checked. */
export interface Transfer {
  mode: "send" | "ssend" | "bsend" | "recv";
  buffer: Buffer;
  peer: number;
  tag: number;
}

export interface Status {
  source: number;
  tag: number;
  bytes: number;
  isCancelled?: boolean;
  /** Set for a send, a collective, or no request at all. */
  isEmpty?: boolean;
  failure?: Failure;
}

/** A send whose message has yet to leave. */
export interface Outgoing extends Omit<Transfer, "buffer"> {
  comm: Comm;
  data: Uint8Array;
  link: Promise<void> | undefined;
}

/** A whole message that a receive has matched. */
export interface Arrival {
  source: number;
  tag: number;
  data: Uint8Array;
}

/** A send, a receive or a collective that Skein is working on. */
export interface Operation {
  /** Its status if it has ended. A receive's buffer is filled by then. */
  check(): Status | undefined;
  /** Has the binding woken when it may have ended. */
  watch(): void;
  /** Returns false if it is too late. */
  cancel?(): boolean;
  /** A receive's message if it has come, without filling the buffer. */
  arrival?(): Arrival | undefined;
}

export interface Request {
  comm: Comm;
  /** Undefined for a collective. */
  transfer: Transfer | undefined;
  isPersistent: boolean;
  /** Set once it has ended, until the program has been told. */
  status: Status | undefined;
  /** Of a receive: its place in the order in which receives were posted. */
  posted: number;
  /** Of a send that did not end at once. */
  outgoing: Outgoing | undefined;
  /** Set while it is under way. */
  link: Operation | undefined;
}

/** What is left of a blocking send or receive: the wait for its requests. */
export interface Remainder {
  requests: [Request] | [sending: Request, receiving: Request];
  /** The pointer to the status. */
  status: number;
}

/** How a call that waits goes on in a restored rank. Most are made again, from their start. */
export type Resumption = "again" | Remainder;

export interface State {
  phase: "new" | "initialized" | "finalized";
  threadLevel: number;
  /** Whether a call has told the program that a rank has died. */
  knowsOfDeath: boolean;
  comms: Table<Comm>;
  /** The communicator on which `MPI_Finalize` waits. */
  finalizing: Comm | undefined;
  /** All communicators by their ids. A freed one stays as long as a snapshot may need its counts. */
  counted: Map<number, Comm>;
  /** Oldest first. */
  outgoing: Set<Outgoing>;
  /** How many receives have been posted. */
  posts: number;
  /** How many communicators, datatypes and operators have been freed. */
  frees: number;
  /** How often this state has come back from a snapshot. */
  restores: number;
  groups: Table<Group>;
  types: Table<Datatype>;
  ops: Table<UserOperator>;
  requests: Table<Request>;
  /** The receives that `MPI_Mprobe` has begun. Their transfers have no buffers yet. */
  messages: Table<Request>;
  handlers: Table<Handler>;
  keyvals: Table<Keyval>;
  infos: Table<Map<string, string>>;
  /** The receives whose requests the program has freed. Their buffers must still be filled. */
  freedReceives: Request[];
  /** What `MPI_Buffer_attach` was given, and the bytes of the buffered sends under way. */
  attached: { pointer: number; size: number; used: number } | undefined;
  /** The error classes and codes that the program has added. */
  addedErrors: Map<number, { errorClass: number; text: string }>;
  /** How many intercommunicators this rank has helped to make. */
  intercommsMade: number;
  /** Memory in the module that holds the values of the predefined attributes, or 0. */
  attributeValues: number;
}

export function newState(): State {
  const recipe = { combiner: MPI.COMBINER_NAMED, integers: [], addresses: [], types: [] };
  const types = Array.from(PREDEFINED.values(), ({ handle, name, shape }): [number, Datatype] => [
    handle,
    { handle, name: `MPI_${name}`, attributes: new Map(), shape, isCommitted: true, recipe },
  ]);
  const handlers = [MPI.ERRORS_ARE_FATAL, MPI.ERRORS_ABORT, MPI.ERRORS_RETURN]
    .map((predefined): [number, Handler] => [predefined, { predefined }]);
  return {
    phase: "new",
    threadLevel: 0,
    knowsOfDeath: false,
    comms: newTable("comms"),
    finalizing: undefined,
    counted: new Map(),
    outgoing: new Set(),
    posts: 0,
    frees: 0,
    restores: 0,
    groups: newTable<Group>("groups", [[MPI.GROUP_EMPTY, []]]),
    types: newTable("types", types),
    ops: newTable("ops"),
    requests: newTable("requests"),
    messages: newTable("messages"),
    handlers: newTable("handlers", handlers),
    keyvals: newTable("keyvals"),
    infos: newTable("infos", [[MPI.INFO_ENV, new Map()]]),
    freedReceives: [],
    attached: undefined,
    addedErrors: new Map(),
    intercommsMade: 0,
    attributeValues: 0,
  };
}
