/**
 * Starts operations, and finds out when they have ended. A blocking call makes a request too, and
 * waits for it.
 *
 * An operation that outlasts its call never holds a view of the module's memory, which may grow. So
 * a send is copied as it starts, and a receive when the program learns that it has ended.
 */
import { isDone } from "../../mpi/promises.ts";
import type { RequestedReceive } from "../../mpi/comm/requests.ts";
import { ProcFailedPendingError, TruncatedError } from "../../wire/errors.ts";
import type { Binding, Steps } from "./binding.ts";
import { ERR, MPI } from "./constants.ts";
import { sizeOf, unpack, viewOf } from "./datatypes/buffers.ts";
import { failureOf, MpiError } from "./errors.ts";
import { add } from "./handles.ts";
import type { Comm, Operation, Request, Status, Transfer } from "./state.ts";

export const EMPTY_STATUS: Status = { source: MPI.ANY_SOURCE, tag: MPI.ANY_TAG, bytes: 0 };
export const NO_PEER_STATUS: Status = { source: MPI.PROC_NULL, tag: MPI.ANY_TAG, bytes: 0 };

/** The size of `MPI_Status`, and the offsets of its fields. */
export const STATUS = {
  size: 32,
  source: 0,
  tag: 4,
  error: 8,
  bytes: 12,
  isCancelled: 20,
} as const;

export function newRequest(comm: Comm, transfer?: Transfer, isPersistent = false): Request {
  if (isPersistent) comm.users++;
  return { comm, transfer, isPersistent, status: undefined, link: undefined };
}

/** Frees a communicator when its last user lets go. */
export function release(comm: Comm): void {
  if (--comm.users === 0) comm.link.free();
}

/** Gives a request its handle. */
export function setRequest(mpi: Binding, pointer: number, request: Request): void {
  mpi.memory.setInt(pointer, add(mpi.state.requests, request));
}

export function isActive(request: Request): boolean {
  return request.link !== undefined || request.status !== undefined;
}

/** A request that ends with a promise. */
export function requestFor(mpi: Binding, comm: Comm, promise: Promise<unknown>): Request {
  const request = newRequest(comm);
  request.link = promised(mpi, promise);
  return request;
}

/** Starts a request's transfer. With `lends`, the caller must wait for its end. */
export function start(mpi: Binding, request: Request, lends = false): Request {
  const { comm, transfer } = request;
  if (transfer!.peer === MPI.PROC_NULL) request.status = NO_PEER_STATUS;
  else if (transfer!.mode === "recv") request.link = receiving(mpi, comm, transfer!, lends);
  else {
    const sending = send(mpi, comm, transfer!, lends);
    if (sending === undefined) request.status = EMPTY_STATUS;
    else request.link = promised(mpi, sending);
  }
  return request;
}

/** Returns undefined if the program need not wait. */
export function send(
  mpi: Binding,
  { link }: Comm,
  { mode, buffer, peer, tag }: Transfer,
  lends: boolean,
): Promise<void> | undefined {
  const options = { dest: peer, tag };
  if (mode === "bsend") {
    const release = reserve(mpi, sizeOf(buffer));
    const sending = link.send(mpi.dataOf(buffer, false), options);
    if (isDone(sending)) release();
    else sending.then(release, release).then(() => mpi.wake());
    return undefined;
  }
  const data = mpi.dataOf(buffer, lends);
  const sending = mode === "ssend" ? link.ssend(data, options) : link.send(data, options);
  return isDone(sending) ? undefined : sending;
}

/** A buffered send is copied outside the module, but the attached buffer still bounds it. */
function reserve(mpi: Binding, bytes: number): () => void {
  const { attached = { size: 0, used: 0 } } = mpi.state;
  if (attached.used + bytes > attached.size) {
    const room = `the attached buffer has ${attached.size - attached.used} free`;
    throw new MpiError(ERR.BUFFER, `the message has ${bytes} bytes, and ${room}`);
  }
  attached.used += bytes;
  return () => void (attached.used -= bytes);
}

/** The options with which Skein looks for a message. */
export function patternOf(source: number, tag: number): { source?: number; tag?: number } {
  return {
    source: source === MPI.ANY_SOURCE ? undefined : source,
    tag: tag === MPI.ANY_TAG ? undefined : tag,
  };
}

function promised(mpi: Binding, promise: Promise<unknown>): Operation {
  let outcome: { error: unknown } | "done" | undefined;
  const end = (how: typeof outcome): void => {
    outcome = how;
    mpi.wake();
  };
  promise.then(() => end("done"), (error) => end({ error }));
  return {
    check(): Status | undefined {
      if (outcome === undefined) return undefined;
      if (outcome === "done") return EMPTY_STATUS;
      return { ...EMPTY_STATUS, failure: failureOf(outcome.error) };
    },
    watch(): void {},
  };
}

function receiving(mpi: Binding, { link }: Comm, transfer: Transfer, lends: boolean): Operation {
  const into = lends ? viewOf(mpi.memory, transfer.buffer) : undefined;
  const { source, tag } = patternOf(transfer.peer, transfer.tag);
  const receive = link.irecv({ source, tag, into }) as RequestedReceive<Uint8Array>;
  let isWatched = false;
  const wake = (): void => {
    isWatched = false;
    mpi.wake();
  };
  const deliver = (data: Uint8Array): Status => {
    const bytes = Math.min(data.length, sizeOf(transfer.buffer));
    const status = { source: receive.sender, tag: receive.envelope!.tag, bytes };
    try {
      unpack(mpi.memory, transfer.buffer, data);
      return status;
    } catch (error) {
      return { ...status, failure: failureOf(error) };
    }
  };
  return {
    check(): Status | undefined {
      try {
        const message = receive.check();
        return message && deliver(message.data);
      } catch (error) {
        if (error instanceof TruncatedError) return deliver(error.data as Uint8Array);
        const failure = failureOf(error);
        const source = error instanceof ProcFailedPendingError ? MPI.ANY_SOURCE : transfer.peer;
        return { source, tag: transfer.tag, bytes: 0, failure };
      }
    },
    watch(): void {
      if (!isWatched) receive.wait().then(wake, wake);
      isWatched = true;
    },
    cancel: () => receive.cancel(),
  };
}

/** Whether this is the status of a wildcard receive that has raised for a death, and stays posted. */
export function staysPosted(status: Status): boolean {
  return status.failure?.code === ERR.PROC_FAILED_PENDING;
}

/** The status of an active request, if it has ended or has an error to tell. */
export function statusOf(request: Request): Status | undefined {
  if (request.link === undefined) return request.status;
  const status = request.link.check();
  if (status !== undefined && !staysPosted(status)) {
    request.status = status;
    request.link = undefined;
  }
  return status;
}

/** Waits until `look` gives a result. It is called again whenever a request may have ended. */
export function* until<T>(mpi: Binding, requests: Request[], look: () => T | undefined): Steps<T> {
  for (let result = look();; result = look()) {
    if (result !== undefined) return result;
    for (const request of requests) request.link?.watch();
    yield mpi.nextWake;
  }
}

/** Ends a blocking call when its request has ended. */
export function* finish(mpi: Binding, request: Request, statusPointer = 0): Steps {
  let status = yield* until(mpi, [request], () => statusOf(request));
  if (staysPosted(status)) {
    request.link!.cancel!();
    status = { ...status, failure: { ...status.failure!, code: ERR.PROC_FAILED } };
  }
  report(mpi, status, statusPointer);
}

/** Writes a status unless it is ignored, and throws its error. */
export function report(mpi: Binding, status: Status, pointer: number): void {
  setStatus(mpi, pointer, status);
  if (status.failure !== undefined) throw new MpiError(status.failure.code, status.failure.text);
}

/** Leaves `MPI_ERROR` alone, which only the calls that end several requests may set. */
export function setStatus({ memory }: Binding, pointer: number, status: Status): void {
  if (pointer === 0) return;
  memory.setInt(pointer + STATUS.source, status.source);
  memory.setInt(pointer + STATUS.tag, status.tag);
  memory.setInt(pointer + STATUS.bytes, status.bytes);
  memory.setInt(pointer + STATUS.bytes + 4, 0);
  memory.setInt(pointer + STATUS.isCancelled, status.isCancelled === true);
}

export function checkStatuses({ memory }: Binding, pointer: number, count = 1): void {
  if (pointer !== 0) memory.check(pointer, count * STATUS.size);
}

/** Fills the buffers of the freed receives that have their messages. */
export function settleFreedReceives({ state }: Binding): void {
  for (const request of state.freedReceives) statusOf(request);
  state.freedReceives = state.freedReceives.filter(({ link }) => link !== undefined);
}
