/** Starts, tests, waits for and frees requests, and reads their statuses. */
import type { Binding, Call, Calls, Steps } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { bytesIn, elementsIn } from "../datatypes/shape.ts";
import { checkCount, MpiError } from "../errors.ts";
import { find } from "../handles.ts";
import {
  checkStatuses,
  EMPTY_STATUS,
  isActive,
  release,
  report,
  setStatus,
  start,
  STATUS,
  statusOf,
  staysPosted,
  until,
} from "../requests.ts";
import type { Request, Status } from "../state.ts";

/** An active request in the program's array. */
interface Entry {
  index: number;
  /** Where its handle is. */
  pointer: number;
  request: Request;
}

function activeEntries(mpi: Binding, count: number, array: number): Entry[] {
  const entries: Entry[] = [];
  for (const [index, handle] of mpi.memory.ints(array, checkCount(count)).entries()) {
    if (handle === MPI.REQUEST_NULL) continue;
    const request = find(mpi.state.requests, handle);
    if (isActive(request)) entries.push({ index, pointer: array + 4 * index, request });
  }
  return entries;
}

/** Tells the program of a request's end: it becomes inactive, or is freed. Returns its status. */
function conclude(mpi: Binding, { pointer, request }: Entry): Status {
  // A handle that is in an array twice has been concluded already.
  const status = statusOf(request) ?? EMPTY_STATUS;
  if (status.failure !== undefined) mpi.blamed ??= request.comm;
  if (staysPosted(status)) return status;
  request.status = undefined;
  if (!request.isPersistent) {
    mpi.state.requests.items.delete(mpi.memory.int(pointer));
    mpi.memory.setInt(pointer, MPI.REQUEST_NULL);
  }
  return status;
}

/** Waits until `look` gives a result, or only tests whether it does. */
type Patience = <T>(
  mpi: Binding,
  entries: Entry[],
  look: () => T | undefined,
) => Steps<T | undefined>;

const waiting: Patience = (mpi, entries, look) =>
  until(mpi, entries.map(({ request }) => request), look);

const testing: Patience = function* (mpi, _, look) {
  mpi.host.poll();
  const result = look();
  if (result !== undefined) return result;
  yield mpi.host.pause();
  return look();
};

const hasEnded = ({ request }: Entry): boolean => statusOf(request) !== undefined;

/** Writes several statuses. If any has an error, all get their `MPI_ERROR`, and it throws. */
function reportAll(mpi: Binding, statuses: Status[], array: number): void {
  const failure = statuses.find(({ failure }) => failure && failure.code !== ERR.PENDING)?.failure;
  for (const [at, status] of array === 0 ? [] : statuses.entries()) {
    const pointer = array + at * STATUS.size;
    setStatus(mpi, pointer, status);
    if (failure !== undefined || status.isEmpty) {
      mpi.memory.setInt(pointer + STATUS.error, status.failure?.code ?? MPI.SUCCESS);
    }
  }
  if (failure === undefined) return;
  // Without the statuses, the program could not tell a death or a revoke from any other error.
  if (array === 0 && failure.code >= ERR.PROC_FAILED) {
    throw new MpiError(failure.code, failure.text);
  }
  throw new MpiError(ERR.IN_STATUS, failure.text, failure.code);
}

/** `index` and `flag` are pointers to results, for the calls that have them. */
function* endAny(
  mpi: Binding,
  patience: Patience,
  entries: Entry[],
  { index, flag, status }: { index?: number; flag?: number; status: number },
): Steps {
  const { memory } = mpi;
  checkStatuses(mpi, status);
  // A message that has arrived comes before a receive that would only raise again.
  const look = (): Entry | undefined =>
    entries.find((entry) => hasEnded(entry) && entry.request.link === undefined) ??
      entries.find(hasEnded);
  const entry = entries.length === 0 ? undefined : yield* patience(mpi, entries, look);
  if (flag !== undefined) memory.setInt(flag, entries.length === 0 || entry !== undefined);
  if (index !== undefined) memory.setInt(index, entry?.index ?? MPI.UNDEFINED);
  if (entry !== undefined) report(mpi, conclude(mpi, entry), status);
  else if (entries.length === 0) reportAll(mpi, [EMPTY_STATUS], status);
}

/** It returns at the first error, since the other requests may be waiting for the recovery. */
function* endAll(
  mpi: Binding,
  patience: Patience,
  [count, array]: [count: number, array: number],
  { flag, statuses }: { flag?: number; statuses: number },
): Steps {
  const entries = activeEntries(mpi, count, array);
  checkStatuses(mpi, statuses, count);
  let open = entries;
  const look = (): true | undefined => {
    if (open.some(({ request }) => statusOf(request)?.failure !== undefined)) return true;
    open = open.filter(({ request }) => request.link !== undefined);
    return open.length === 0 || undefined;
  };
  const isOver = yield* patience(mpi, entries, look);
  if (flag !== undefined) mpi.memory.setInt(flag, isOver === true && entries.every(hasEnded));
  if (!isOver) return;
  const all: Status[] = Array(count).fill(EMPTY_STATUS);
  const pending = { ...EMPTY_STATUS, failure: { code: ERR.PENDING, text: "" } };
  for (const entry of entries) all[entry.index] = hasEnded(entry) ? conclude(mpi, entry) : pending;
  reportAll(mpi, all, statuses);
}

function endSome(patience: Patience): Call {
  return function* (mpi, count, array, countResult, indices, statuses) {
    const { memory } = mpi;
    const entries = activeEntries(mpi, count, array);
    if (entries.length === 0) return memory.setInt(countResult, MPI.UNDEFINED);
    const look = (): Entry[] | undefined =>
      entries.some(hasEnded) ? entries.filter(hasEnded) : undefined;
    const ended = (yield* patience(mpi, entries, look)) ?? [];
    checkStatuses(mpi, statuses, ended.length);
    memory.setInt(countResult, ended.length);
    memory.setInts(indices, ended.map(({ index }) => index));
    reportAll(mpi, ended.map((entry) => conclude(mpi, entry)), statuses);
  };
}

function requestAt(mpi: Binding, pointer: number): Request {
  const request = find(mpi.state.requests, mpi.memory.int(pointer));
  mpi.blamed = request.comm;
  return request;
}

function startAt(mpi: Binding, pointer: number): void {
  const request = requestAt(mpi, pointer);
  if (!request.isPersistent) throw new MpiError(ERR.REQUEST, "the request is not persistent");
  if (isActive(request)) throw new MpiError(ERR.REQUEST, "the request is active already");
  start(mpi, request);
}

function bytesAt({ memory }: Binding, status: number): number {
  return Number(memory.struct(status, STATUS.size).getBigInt64(STATUS.bytes, true));
}

function elementsAt(mpi: Binding, status: number, type: number): number {
  return elementsIn(find(mpi.state.types, type).shape, bytesAt(mpi, status)) ?? MPI.UNDEFINED;
}

/** A count that is no whole number, or does not fit in an `int`, is undefined. */
export function asInt(count: number): number {
  return count === (count | 0) ? count : MPI.UNDEFINED;
}

export const COMPLETION: Calls = {
  Start: startAt,

  Startall(mpi, count, array) {
    for (let at = 0; at < checkCount(count); at++) startAt(mpi, array + 4 * at);
  },

  Wait: (mpi, pointer, status) => endAny(mpi, waiting, activeEntries(mpi, 1, pointer), { status }),
  Test: (mpi, pointer, flag, status) =>
    endAny(mpi, testing, activeEntries(mpi, 1, pointer), { flag, status }),
  Waitany: (mpi, count, array, index, status) =>
    endAny(mpi, waiting, activeEntries(mpi, count, array), { index, status }),
  Testany: (mpi, count, array, index, flag, status) =>
    endAny(mpi, testing, activeEntries(mpi, count, array), { index, flag, status }),
  Waitall: (mpi, count, array, statuses) => endAll(mpi, waiting, [count, array], { statuses }),
  Testall: (mpi, count, array, flag, statuses) =>
    endAll(mpi, testing, [count, array], { flag, statuses }),
  Waitsome: endSome(waiting),
  Testsome: endSome(testing),

  *Request_get_status(mpi, handle, flag, pointer) {
    const request = handle === MPI.REQUEST_NULL ? undefined : find(mpi.state.requests, handle);
    if (request === undefined || !isActive(request)) {
      mpi.memory.setInt(flag, true);
      return reportAll(mpi, [EMPTY_STATUS], pointer);
    }
    mpi.blamed = request.comm;
    const status = yield* testing(mpi, [], () => statusOf(request));
    mpi.memory.setInt(flag, status !== undefined && !staysPosted(status));
    if (status !== undefined) report(mpi, status, pointer);
  },

  Request_free(mpi, pointer) {
    const { state, memory } = mpi;
    const request = requestAt(mpi, pointer);
    if (request.link && request.transfer?.mode === "recv") state.freedReceives.push(request);
    if (request.isPersistent) release(mpi, request.comm);
    state.requests.items.delete(memory.int(pointer));
    memory.setInt(pointer, MPI.REQUEST_NULL);
  },

  Cancel(mpi, pointer) {
    const request = requestAt(mpi, pointer);
    if (request.link !== undefined && request.link.cancel === undefined) {
      mpi.host.notify("MPI_Cancel cancels only receives: the send still waits for its receiver");
    }
    if (request.link?.cancel?.() !== true) return;
    request.link = undefined;
    request.status = { ...EMPTY_STATUS, isCancelled: true };
  },

  Test_cancelled({ memory }, status, flag) {
    memory.setInt(flag, memory.int(status + STATUS.isCancelled));
  },

  Status_set_cancelled({ memory }, status, flag) {
    memory.setInt(status + STATUS.isCancelled, flag !== 0);
  },

  Get_count(mpi, status, type, result) {
    const { size } = find(mpi.state.types, type).shape;
    const bytes = bytesAt(mpi, status);
    mpi.memory.setInt(result, bytes === 0 ? 0 : asInt(bytes / size));
  },

  Get_elements(mpi, status, type, result) {
    mpi.memory.setInt(result, asInt(elementsAt(mpi, status, type)));
  },

  Get_elements_x(mpi, status, type, result) {
    mpi.memory.setInt64(result, elementsAt(mpi, status, type));
  },

  Status_set_elements({ state, memory }, status, type, count) {
    const bytes = bytesIn(find(state.types, type).shape, checkCount(count));
    memory.setInt64(status + STATUS.bytes, bytes);
  },
};
