/**
 * All that the binding remembers between calls. It is plain data, so that it can be saved with the
 * module's memory. The only exception is each field named `link`, which leads to the live object
 * in Skein that the record stands for.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { Intercommunicator } from "../../mpi/comm/intercommunicator.ts";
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

export interface Comm extends Named {
  group: Group;
  /** The other group of an intercommunicator. */
  remote: Group | undefined;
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
  failure?: Failure;
}

/** A send, a receive or a collective that Skein is working on. */
export interface Operation {
  /** Its status if it has ended. A receive's buffer is filled by then. */
  check(): Status | undefined;
  /** Has the binding woken when it may have ended. */
  watch(): void;
  /** Returns false if it is too late. */
  cancel?(): boolean;
}

export interface Request {
  comm: Comm;
  /** Undefined for a collective. */
  transfer: Transfer | undefined;
  isPersistent: boolean;
  /** Set once it has ended, until the program has been told. */
  status: Status | undefined;
  /** Set while it is under way. */
  link: Operation | undefined;
}

export interface State {
  phase: "new" | "initialized" | "finalized";
  threadLevel: number;
  /** Whether a call has told the program that a rank has died. */
  knowsOfDeath: boolean;
  comms: Table<Comm>;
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
