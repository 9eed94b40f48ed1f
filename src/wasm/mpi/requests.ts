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
import type {
  Arrival,
  Comm,
  Operation,
  Outgoing,
  Remainder,
  Request,
  Resumption,
  Status,
  Transfer,
} from "./state.ts";

export const EMPTY_STATUS: Status = {
  source: MPI.ANY_SOURCE,
  tag: MPI.ANY_TAG,
  bytes: 0,
  isEmpty: true,
};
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
  return {
    comm,
    transfer,
    isPersistent,
    status: undefined,
    posted: 0,
    outgoing: undefined,
    link: undefined,
  };
}

/** Frees a communicator when its last user lets go. */
export function release({ state, gate }: Binding, comm: Comm): void {
  if (--comm.users > 0) return;
  comm.link.free();
  if (!gate.isGuarded) state.counted.delete(comm.id);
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
  else if (transfer!.mode === "recv") {
    request.posted = ++mpi.state.posts;
    request.link = receiving(mpi, comm, transfer!, lends);
  } else follow(mpi, request, send(mpi, comm, transfer!, lends));
  return request;
}

/** Makes a request end with a send. Without one it has ended already. */
export function follow(mpi: Binding, request: Request, outgoing: Outgoing | undefined): Request {
  request.outgoing = outgoing;
  if (outgoing === undefined) request.status = EMPTY_STATUS;
  else request.link = promised(mpi, outgoing.link!);
  return request;
}

/** Returns undefined if the program need not wait. */
export function send(
  mpi: Binding,
  comm: Comm,
  { mode, buffer, peer, tag }: Transfer,
  lends: boolean,
): Outgoing | undefined {
  const isBuffered = mode === "bsend";
  if (isBuffered) checkRoom(mpi, sizeOf(buffer));
  const data = mpi.dataOf(buffer, lends && !isBuffered);
  const outgoing = { comm, mode, peer, tag, data, link: undefined };
  comm.sent[peer]++;
  return transmit(mpi, outgoing) || isBuffered ? undefined : outgoing;
}

/** Hands a message to Skein. Returns whether it has left at once. */
export function transmit(mpi: Binding, outgoing: Outgoing): boolean {
  const { comm: { link }, mode, peer: dest, tag, data } = outgoing;
  const options = { dest, tag };
  const sending = mode === "ssend" ? link.ssend(data, options) : link.send(data, options);
  outgoing.link = sending;
  if (isDone(sending)) return true;
  const { state } = mpi;
  const attached = mode === "bsend" ? state.attached : undefined;
  const end = (): void => {
    state.outgoing.delete(outgoing);
    if (attached === undefined) return;
    attached.used -= data.length;
    mpi.wake();
  };
  state.outgoing.add(outgoing);
  if (attached !== undefined) attached.used += data.length;
  sending.then(end, end);
  return false;
}

/** A buffered send is copied outside the module, but the attached buffer still bounds it. */
function checkRoom(mpi: Binding, bytes: number): void {
  const { size = 0, used = 0 } = mpi.state.attached ?? {};
  const free = size - used;
  if (bytes <= free) return;
  const room = `the attached buffer has ${free} free`;
  throw new MpiError(ERR.BUFFER, `the message has ${bytes} bytes, and ${room}`);
}

/** The options with which Skein looks for a message. */
export function patternOf(source: number, tag: number): { source?: number; tag?: number } {
  return {
    source: source === MPI.ANY_SOURCE ? undefined : source,
    tag: tag === MPI.ANY_TAG ? undefined : tag,
  };
}

export function promised(mpi: Binding, promise: Promise<unknown>): Operation {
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

/** Fills a receive's buffer. */
function deliver(mpi: Binding, comm: Comm, { buffer }: Transfer, arrival: Arrival): Status {
  const { source, tag, data } = arrival;
  const status = { source, tag, bytes: Math.min(data.length, sizeOf(buffer)) };
  comm.received++;
  try {
    unpack(mpi.memory, buffer, data);
    return status;
  } catch (error) {
    return { ...status, failure: failureOf(error) };
  }
}

export function receiving(mpi: Binding, comm: Comm, transfer: Transfer, lends: boolean): Operation {
  const into = lends ? viewOf(mpi.memory, transfer.buffer) : undefined;
  const { source, tag } = patternOf(transfer.peer, transfer.tag);
  const receive = comm.link.irecv({ source, tag, into }) as RequestedReceive<Uint8Array>;
  let isWatched = false;
  const wake = (): void => {
    isWatched = false;
    mpi.wake();
  };
  return {
    check(): Status | undefined {
      try {
        const message = receive.check();
        return message && deliver(mpi, comm, transfer, message);
      } catch (error) {
        if (error instanceof TruncatedError) {
          const data = error.data as Uint8Array;
          const arrival = { source: receive.sender, tag: receive.envelope!.tag, data };
          return deliver(mpi, comm, transfer, arrival);
        }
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
    arrival: () => receive.check(),
  };
}

/** A receive whose message a snapshot has kept. */
export function received(mpi: Binding, { comm, transfer }: Request, arrival: Arrival): Operation {
  return {
    check: () => deliver(mpi, comm, transfer!, arrival),
    watch(): void {},
    cancel: () => false,
    arrival: () => arrival,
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
    request.link = request.outgoing = undefined;
  }
  return status;
}

/** Waits until `look` gives a result. It is called again whenever a request may have ended. */
export function* until<T>(
  mpi: Binding,
  requests: Request[],
  look: () => T | undefined,
  resumption: Resumption = "again",
): Steps<T> {
  for (let result = look();; result = look()) {
    if (result !== undefined) return result;
    for (const request of requests) request.link?.watch();
    mpi.resumption = resumption;
    yield mpi.nextWake;
  }
}

/** Ends a blocking call when its requests have ended. */
export function finish(mpi: Binding, remainder: Remainder): Steps {
  const { requests } = remainder;
  return requests.length === 1
    ? finishOne(mpi, requests[0], remainder)
    : finishBoth(mpi, ...requests, remainder);
}

function* finishOne(mpi: Binding, request: Request, remainder: Remainder): Steps {
  let status = yield* until(mpi, [request], () => statusOf(request), remainder);
  if (staysPosted(status)) {
    request.link!.cancel!();
    status = { ...status, failure: { ...status.failure!, code: ERR.PROC_FAILED } };
  }
  report(mpi, status, remainder.status);
}

function* finishBoth(
  mpi: Binding,
  sending: Request,
  receiving: Request,
  remainder: Remainder,
): Steps {
  const hasFailed = (request: Request): boolean => statusOf(request)?.failure !== undefined;
  const isKnown = (): true | undefined =>
    statusOf(sending) !== undefined || hasFailed(receiving) || undefined;
  yield* until(mpi, [sending, receiving], isKnown, remainder);
  const isWithdrawn = hasFailed(sending) && receiving.link?.cancel?.();
  if (!isWithdrawn) yield* finishOne(mpi, receiving, remainder);
  report(mpi, statusOf(sending)!, 0);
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
