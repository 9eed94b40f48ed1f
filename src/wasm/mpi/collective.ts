/** What the collectives share: their two forms, their roots, and the way data gets in and out. */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { EAGER_BYTES } from "../../wire/limits.ts";
import type { Memory } from "../module/memory.ts";
import type { Binding, Calls, Steps } from "./binding.ts";
import { collectively, inBackground } from "./collective_count.ts";
import { ERR, MPI } from "./constants.ts";
import { type Buffer, bufferAt, sizeOf, unpack, viewOf } from "./datatypes/buffers.ts";
import { checkRank, MpiError } from "./errors.ts";
import { newRequest, promised, setRequest } from "./requests.ts";
import type { Comm, Replay, Restart } from "./state.ts";

/** Keeping a replay takes about as long as copying this much, beside its data. */
const REPLAY_COST_BYTES = 4096;

/** The caller's part in a collective that has a root. */
export interface Role {
  /** The root, as the communicator's methods take it. */
  root: number;
  isRoot: boolean;
  /** Whether it has a part of its own to send or get. Between two groups, the root's has none. */
  hasPart: boolean;
}

/** One call of a collective. */
export class Collective {
  readonly memory: Memory;
  /** An intercommunicator has the same methods, but for the scans and the neighbours. */
  readonly link: Communicator;
  /** How many ranks the caller exchanges parts with. */
  readonly peers: number;

  /** Puts the outcome of the starter's promise into the program's buffers. */
  finish: (outcome: never) => void = () => {};

  /** Whether the result goes where the rank's own contribution is. */
  overwritesInput = false;
  /** Whether the program's input stays as it is until the call ends, so that it can be made again. */
  isRepeatable = true;
  replay: Replay | undefined = undefined;

  /** With `lends`, Skein works in the program's own buffers where they have no gaps. */
  constructor(
    readonly mpi: Binding,
    private readonly name: string,
    readonly comm: Comm,
    public lends: boolean,
  ) {
    this.memory = mpi.memory;
    this.link = comm.link as Communicator;
    this.peers = (comm.remote ?? comm.group).length;
  }

  /** Like `promise.then(finish)`, but without the delay of another promise. */
  after<T>(promise: Promise<T>, finish: (outcome: T) => void): Promise<T> {
    this.finish = finish;
    return promise;
  }

  role(root: number): Role {
    const isInter = this.comm.remote !== undefined;
    if (isInter && (root === MPI.ROOT || root === MPI.PROC_NULL)) {
      const isRoot = root === MPI.ROOT;
      return { root: (isRoot ? "self" : null) as never, isRoot, hasPart: false };
    }
    checkRank(root, this.peers, ERR.ROOT);
    return { root, isRoot: !isInter && root === this.link.rank, hasPart: true };
  }

  /** Whether the pointer is `MPI_IN_PLACE`. Throws if it is, and this rank may not give that. */
  isInPlace(pointer: number, isAllowed = true): boolean {
    if (pointer !== MPI.IN_PLACE) return false;
    if (isAllowed && this.comm.remote === undefined) return true;
    throw new MpiError(ERR.BUFFER, "this rank may not give MPI_IN_PLACE here");
  }

  /** The pointer to the rank's operand in a reduction. */
  sourceOf(from: number, to: number, mayBeInPlace = true): number {
    const source = this.isInPlace(from, mayBeInPlace) ? to : from;
    this.overwritesInput = source === to;
    return source;
  }

  /** For a collective that a rank can finish before another has started it: keeps what it is given. */
  keep(method: Replay["method"], data: Replay["data"], root?: number, operator?: unknown): void {
    const { mpi } = this;
    if (mpi.replayBytes <= 0 || typeof operator === "function") return;
    const parts = data === undefined ? [] : Array.isArray(data) ? data : [data];
    const bytes = parts.reduce((sum, part) => sum + part.byteLength, 0);
    if (bytes > EAGER_BYTES) return;
    mpi.replayBytes -= REPLAY_COST_BYTES + bytes;
    const copy = Array.isArray(data) ? data.map((part) => part.slice()) : data?.slice();
    this.replay = { method, data: copy, operator: operator as string | undefined, root };
  }

  /** `number` buffers of `count` items each, one after another. */
  evenParts(number: number, pointer: number, count: number, type: number): Buffer[] {
    const shape = this.mpi.shape(type);
    return Array.from(
      { length: number },
      (_, at) => bufferAt(this.memory, pointer, count, shape, at * count * shape.extent),
    );
  }

  /** Buffers with counts of their own, at displacements that are counted in items. */
  unevenParts(number: number, ...[pointer, counts, displacements, type]: number[]): Buffer[] {
    const shape = this.mpi.shape(type);
    const starts = this.memory.ints(displacements, number);
    return this.memory.ints(counts, number)
      .map((count, at) => bufferAt(this.memory, pointer, count, shape, starts[at] * shape.extent));
  }

  /** Buffers with datatypes of their own too, at displacements that are counted in bytes. */
  mixedParts(number: number, ...[pointer, counts, displacements, types]: number[]): Buffer[] {
    const starts = this.memory.ints(displacements, number);
    const handles = this.memory.ints(types, number);
    return this.memory.ints(counts, number).map((count, at) => {
      const shape = this.mpi.shape(count === 0 ? MPI.BYTE : handles[at]);
      return bufferAt(this.memory, pointer, count, shape, starts[at]);
    });
  }

  readonly dataOf = (buffer: Buffer): Uint8Array => this.mpi.dataOf(buffer, this.lends);

  /** Where Skein may put what comes for a buffer. */
  readonly placeFor = (buffer: Buffer | undefined): Uint8Array | undefined => {
    if (!this.lends || buffer === undefined) return undefined;
    if (this.overwritesInput && this.mpi.gate.isGuarded) {
      // Partial results would spoil the input. A small one is worth a copy to avoid that.
      if (sizeOf(buffer) <= EAGER_BYTES) return undefined;
      this.isRepeatable = false;
    }
    return viewOf(this.memory, buffer);
  };

  /** Puts a result in its buffer, if there are both. */
  deliver(buffer: Buffer | undefined, data: Uint8Array | undefined): void {
    if (buffer === undefined || data === undefined) return;
    unpack(this.memory, buffer, data);
    // MPI forbids this, but other libraries let it pass, and some programs rely on that.
    if (data.length < sizeOf(buffer)) {
      this.mpi.host.notify(
        `${this.name} has filled only part of a buffer: the ranks' counts differ`,
      );
    }
  }

  deliverParts(buffers: Buffer[] | undefined, parts: (Uint8Array | undefined)[] | undefined): void {
    buffers?.forEach((buffer, at) => this.deliver(buffer, parts![at]));
  }
}

/**
 * Checks the arguments before the communicator, and starts exactly one of Skein's collectives before
 * it returns, since all ranks must start theirs in the same order.
 */
export type Starter = (call: Collective, ...args: number[]) => Promise<unknown>;

/** By the names of their nonblocking forms. */
const STARTERS = new Map<string, Starter>();

function* finishing(call: Collective, started: Promise<unknown>): Steps {
  const { mpi, comm, isRepeatable, replay } = call;
  call.finish((yield* collectively(mpi, comm, started, isRepeatable, replay)) as never);
}

/** Starts a nonblocking collective, for the first time or after a rollback. */
export function startInBackground(mpi: Binding, restart: Restart): void {
  const { name, args, request } = restart;
  const call = new Collective(mpi, name, request.comm, false);
  const started = STARTERS.get(name)!(call, ...args);
  const finish = (outcome: unknown): void => call.finish(outcome as never);
  const ended = inBackground(mpi, request.comm, started, finish, restart, call.replay);
  request.link = promised(mpi, ended);
}

/** Makes `Bcast` and `Ibcast` of one starter, and so on. */
export function inBothForms(starters: Record<string, Starter>): Calls {
  const calls: Calls = {};
  for (const [name, begin] of Object.entries(starters)) {
    const [blocking, immediate] = [`MPI_${name}`, `MPI_I${name.toLowerCase()}`];
    STARTERS.set(immediate, begin);
    calls[name] = (mpi, ...args) => {
      const comm = mpi.comm(args.pop()!);
      const call = new Collective(mpi, blocking, comm, mpi.mayLend);
      return finishing(call, begin(call, ...args));
    };
    calls[`I${name.toLowerCase()}`] = (mpi, ...args) => {
      const result = args.pop()!;
      const request = newRequest(mpi.comm(args.pop()!));
      mpi.checkResult(result);
      startInBackground(mpi, { name: immediate, args, request, frees: mpi.state.frees });
      setRequest(mpi, result, request);
    };
  }
  return calls;
}
