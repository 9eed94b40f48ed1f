/** What every MPI call is given: the binding's state, the module, and the rank that runs it. */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { Group as SkeinGroup } from "../../mpi/comm/group.ts";
import type { ModuleHost } from "../host.ts";
import type { Gate } from "../module/gate.ts";
import type { Instance, Pending } from "../module/instance.ts";
import type { Memory } from "../module/memory.ts";
import { ERR, MPI } from "./constants.ts";
import { type Buffer, bufferAt, pack, viewOf } from "./datatypes/buffers.ts";
import type { Shape } from "./datatypes/shape.ts";
import { MpiError } from "./errors.ts";
import { add, find } from "./handles.ts";
import type { Comm, Group, Resumption, State } from "./state.ts";

/**
 * A function of the program's that a call needs run. The module runs it, and not the binding, so
 * that it may make calls that wait: an error handler often shrinks its communicator.
 */
export interface Callback {
  kind: "handler" | "copy" | "destroy";
  pointer: number;
  args: number[];
}

/** What a callback has returned. A copy function also gives a value, and says whether to keep it. */
export interface Reply {
  code: number;
  value: number;
  flag: number;
}

/** The rest of a call that cannot end at once. It yields what it waits for, and gets its result. */
export type Steps<T = void> = Generator<Pending<unknown> | Callback, T, unknown>;

/** An MPI function, with the arguments that it has in C. It throws its errors. */
export type Call = (mpi: Binding, ...args: number[]) => Steps | void;
export type Calls = Record<string, Call>;

export class Binding {
  readonly memory: Memory;
  /** The communicator whose handler gets the error of the current call, if it has one. */
  blamed: Comm | undefined = undefined;
  /** How many unfinished reductions have an operator that runs in the module. */
  operatorsAtWork = 0;
  /** Set just before a call waits, if a snapshot may be taken during that wait. */
  resumption: Resumption | undefined = undefined;
  /** How much more may be copied for `Collectives.replays`, until the snapshots allow more. */
  replayBytes = 0;
  private onWake: ((value: unknown) => void) | undefined = undefined;

  constructor(
    readonly world: Communicator,
    readonly instance: Instance,
    readonly host: ModuleHost,
    /** Whether the module calls any of ULFM, and so expects ranks to die. */
    readonly usesUlfm: boolean,
    readonly gate: Gate,
    readonly state: State,
  ) {
    this.memory = instance.memory;
  }

  /**
   * Whether a blocking call may hand Skein views of the memory, and so save a copy. Views do not
   * survive its growth, and an operator that runs during the wait may allocate.
   */
  get mayLend(): boolean {
    return this.operatorsAtWork === 0;
  }

  /** Looks up the call's communicator. From here on, errors go to its handler. */
  comm(handle: number): Comm {
    return this.blamed = find(this.state.comms, handle);
  }

  /** Like `comm`, for a call that intercommunicators do not have. */
  intracomm(handle: number): Comm & { link: Communicator } {
    const comm = this.comm(handle);
    if (comm.remote === undefined) return comm as Comm & { link: Communicator };
    throw new MpiError(ERR.COMM, "this call does not take an intercommunicator");
  }

  /** The shape of a datatype that is used to communicate. */
  shape(handle: number): Shape {
    const { shape, isCommitted } = find(this.state.types, handle);
    if (isCommitted) return shape;
    throw new MpiError(ERR.TYPE, "the datatype has not been given to MPI_Type_commit");
  }

  buffer(pointer: number, count: number, type: number): Buffer {
    // Other MPIs let an empty buffer go without a datatype.
    const shape = this.shape(count === 0 && type === MPI.DATATYPE_NULL ? MPI.BYTE : type);
    return bufferAt(this.memory, pointer, count, shape);
  }

  /** The buffer's data, as a view if `lends` allows that and there is one. */
  dataOf(buffer: Buffer, lends: boolean): Uint8Array {
    return (lends ? viewOf(this.memory, buffer) : undefined) ?? pack(this.memory, buffer);
  }

  /** Checks a pointer to a result early, so that a call does not fail after it has had its effect. */
  checkResult(pointer: number): void {
    this.memory.check(pointer, 4);
  }

  setGroup(pointer: number, group: Group): void {
    this.checkResult(pointer);
    const handle = group.length === 0 ? MPI.GROUP_EMPTY : add(this.state.groups, group);
    this.memory.setInt(pointer, handle);
  }

  worldRanks(group: SkeinGroup): Group {
    return group.translate(Array(group.size).keys(), this.world.group) as number[];
  }

  /** Ends when `wake` is next called. */
  readonly nextWake: Pending<unknown> = { then: (succeed) => this.onWake = succeed };

  /** Makes the call that is waiting look at its requests again. The module may run before it returns. */
  wake(): void {
    const { onWake } = this;
    this.onWake = undefined;
    onWake?.(undefined);
  }
}

/** `await`, for the steps of a call. */
export function* awaited<T>(promise: Promise<T>): Steps<T> {
  return (yield promise) as T;
}

/** Like `awaited`, in a call that has had no effect yet, and so can be made again after a rollback. */
export function* repeatably<T>(mpi: Binding, pending: Promise<T> | Pending<T>): Steps<T> {
  mpi.resumption = "again";
  return (yield pending) as T;
}
