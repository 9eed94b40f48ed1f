/** Sends, receives and probes. */
import { receiveAtOnce } from "../../../mpi/comm/at_once.ts";
import { stateOf } from "../../../mpi/comm/point_to_point.ts";
import { type Binding, type Call, type Calls, repeatably, type Steps } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { viewOf } from "../datatypes/buffers.ts";
import { checkCount, checkRank, MpiError } from "../errors.ts";
import { add, find } from "../handles.ts";
import {
  checkStatuses,
  finish,
  follow,
  newRequest,
  NO_PEER_STATUS,
  patternOf,
  send,
  setRequest,
  setStatus,
  start,
} from "../requests.ts";
import type { Comm, Request, Status, Transfer } from "../state.ts";

type Mode = Transfer["mode"];

function checkEnvelope(comm: Comm, mode: Mode, peer: number, tag: number): void {
  const isReceive = mode === "recv";
  if (peer !== MPI.PROC_NULL && !(isReceive && peer === MPI.ANY_SOURCE)) {
    checkRank(peer, (comm.remote ?? comm.group).length);
  }
  if (tag < 0 && !(isReceive && tag === MPI.ANY_TAG)) {
    throw new MpiError(ERR.TAG, `the tag is ${tag}`);
  }
}

function transferOf(
  mpi: Binding,
  comm: Comm,
  mode: Mode,
  pointer: number,
  count: number,
  type: number,
  peer: number,
  tag: number,
): Transfer {
  checkEnvelope(comm, mode, peer, tag);
  // Programs give a rank at the edge of a grid any pointer, since nothing is moved.
  const moved = peer === MPI.PROC_NULL ? Math.min(count, 0) : count;
  return { mode, buffer: mpi.buffer(pointer, moved, type), peer, tag };
}

function blockingSend(mode: Mode): Call {
  return (mpi, pointer, count, type, dest, tag, handle) => {
    const comm = mpi.comm(handle);
    const transfer = transferOf(mpi, comm, mode, pointer, count, type, dest, tag);
    if (dest === MPI.PROC_NULL) return;
    if (mode === "bsend") return bufferedSend(mpi, comm, transfer);
    const outgoing = send(mpi, comm, transfer, mpi.mayLend);
    if (outgoing === undefined) return;
    return finish(mpi, {
      requests: [follow(mpi, newRequest(comm, transfer), outgoing)],
      status: 0,
    });
  };
}

function* bufferedSend(mpi: Binding, comm: Comm, transfer: Transfer): Steps {
  // Earlier sends give their room back only while the program waits.
  if (mpi.state.attached?.used) yield mpi.host.pause();
  send(mpi, comm, transfer, false);
}

/** A call that gives a request: one that has started, or a persistent one. */
function requesting(mode: Mode, isPersistent: boolean): Call {
  return (mpi, pointer, count, type, peer, tag, handle, result) => {
    const comm = mpi.comm(handle);
    const transfer = transferOf(mpi, comm, mode, pointer, count, type, peer, tag);
    mpi.checkResult(result);
    const request = newRequest(comm, transfer, isPersistent);
    setRequest(mpi, result, isPersistent ? request : start(mpi, request));
  };
}

/** Receives without a request, if the message is the next from a rank of this node. */
function tryAtOnce(mpi: Binding, comm: Comm, transfer: Transfer, status: number): boolean {
  const into = transfer.peer < 0 ? undefined : viewOf(mpi.memory, transfer.buffer);
  if (into === undefined) return false;
  const tag = transfer.tag === MPI.ANY_TAG ? undefined : transfer.tag;
  const message = receiveAtOnce<Uint8Array>(stateOf(comm.link), {
    source: transfer.peer,
    tag,
    into,
  });
  if (message === undefined) return false;
  comm.received++;
  setStatus(mpi, status, { source: message.source, tag: message.tag, bytes: message.data.length });
  return true;
}

function exchange(
  mpi: Binding,
  comm: Comm,
  out: Transfer,
  back: Transfer,
  status: number,
): Steps | void {
  checkStatuses(mpi, status);
  // The send is copied, so that it can go on by itself if the receive fails.
  const sending = start(mpi, newRequest(comm, out));
  const isSent = sending.link === undefined;
  if (isSent && tryAtOnce(mpi, comm, back, status)) return;
  const receiving = start(mpi, newRequest(comm, back), mpi.mayLend);
  return finish(mpi, { requests: isSent ? [receiving] : [sending, receiving], status });
}

function* probe(mpi: Binding, comm: Comm, source: number, tag: number): Steps<Status> {
  checkEnvelope(comm, "recv", source, tag);
  if (source === MPI.PROC_NULL) return NO_PEER_STATUS;
  return yield* repeatably(mpi, comm.link.probe(patternOf(source, tag)));
}

function* iprobe(mpi: Binding, comm: Comm, source: number, tag: number): Steps<Status | undefined> {
  checkEnvelope(comm, "recv", source, tag);
  if (source === MPI.PROC_NULL) return NO_PEER_STATUS;
  const found = comm.link.iprobe(patternOf(source, tag));
  if (found === undefined) yield mpi.host.pause();
  return found;
}

/** Takes a probed message out of the queue, by starting its receive. Returns its handle. */
function claim(mpi: Binding, comm: Comm, { source, tag }: Status): number {
  if (source === MPI.PROC_NULL) return MPI.MESSAGE_NO_PROC;
  const buffer = mpi.buffer(0, 0, MPI.BYTE);
  const request = newRequest(comm, { mode: "recv", buffer, peer: source, tag });
  return add(mpi.state.messages, start(mpi, request));
}

/** Gives a claimed message its buffer. */
function adopt(
  mpi: Binding,
  pointer: number,
  count: number,
  type: number,
  message: number,
): Request {
  const { memory, state: { messages } } = mpi;
  const handle = memory.int(message);
  let request: Request;
  if (handle === MPI.MESSAGE_NO_PROC) {
    request = newRequest(mpi.comm(MPI.COMM_SELF));
    request.status = NO_PEER_STATUS;
  } else {
    request = find(messages, handle);
    mpi.blamed = request.comm;
    request.transfer!.buffer = mpi.buffer(pointer, count, type);
    messages.items.delete(handle);
  }
  memory.setInt(message, MPI.MESSAGE_NULL);
  return request;
}

export const POINT_TO_POINT: Calls = {
  Send: blockingSend("send"),
  Ssend: blockingSend("ssend"),
  Bsend: blockingSend("bsend"),
  Rsend: blockingSend("send"),
  Isend: requesting("send", false),
  Issend: requesting("ssend", false),
  Ibsend: requesting("bsend", false),
  Irsend: requesting("send", false),
  Irecv: requesting("recv", false),
  Send_init: requesting("send", true),
  Ssend_init: requesting("ssend", true),
  Bsend_init: requesting("bsend", true),
  Rsend_init: requesting("send", true),
  Recv_init: requesting("recv", true),

  Recv(mpi, pointer, count, type, source, tag, handle, status) {
    const comm = mpi.comm(handle);
    const transfer = transferOf(mpi, comm, "recv", pointer, count, type, source, tag);
    checkStatuses(mpi, status);
    if (tryAtOnce(mpi, comm, transfer, status)) return;
    return finish(mpi, { requests: [start(mpi, newRequest(comm, transfer), mpi.mayLend)], status });
  },

  Sendrecv(mpi, from, sendCount, sendType, dest, sendTag, ...rest) {
    const [into, count, type, source, tag, handle, status] = rest;
    const comm = mpi.comm(handle);
    const out = transferOf(mpi, comm, "send", from, sendCount, sendType, dest, sendTag);
    const back = transferOf(mpi, comm, "recv", into, count, type, source, tag);
    return exchange(mpi, comm, out, back, status);
  },

  Sendrecv_replace(mpi, pointer, count, type, dest, sendTag, source, tag, handle, status) {
    const comm = mpi.comm(handle);
    const out = transferOf(mpi, comm, "send", pointer, count, type, dest, sendTag);
    const back = transferOf(mpi, comm, "recv", pointer, count, type, source, tag);
    return exchange(mpi, comm, out, back, status);
  },

  *Probe(mpi, source, tag, comm, status) {
    setStatus(mpi, status, yield* probe(mpi, mpi.comm(comm), source, tag));
  },

  *Iprobe(mpi, source, tag, comm, flag, status) {
    const found = yield* iprobe(mpi, mpi.comm(comm), source, tag);
    mpi.memory.setInt(flag, found !== undefined);
    if (found !== undefined) setStatus(mpi, status, found);
  },

  *Mprobe(mpi, source, tag, handle, message, status) {
    const comm = mpi.comm(handle);
    mpi.checkResult(message);
    const found = yield* probe(mpi, comm, source, tag);
    setStatus(mpi, status, found);
    mpi.memory.setInt(message, claim(mpi, comm, found));
  },

  *Improbe(mpi, source, tag, handle, flag, message, status) {
    const comm = mpi.comm(handle);
    mpi.checkResult(message);
    const found = yield* iprobe(mpi, comm, source, tag);
    mpi.memory.setInt(flag, found !== undefined);
    if (found === undefined) return;
    setStatus(mpi, status, found);
    mpi.memory.setInt(message, claim(mpi, comm, found));
  },

  Mrecv(mpi, pointer, count, type, message, status) {
    checkStatuses(mpi, status);
    return finish(mpi, { requests: [adopt(mpi, pointer, count, type, message)], status });
  },

  Imrecv(mpi, pointer, count, type, message, result) {
    mpi.checkResult(result);
    setRequest(mpi, result, adopt(mpi, pointer, count, type, message));
  },

  Buffer_attach({ state, memory }, pointer, size) {
    if (state.attached !== undefined) {
      throw new MpiError(ERR.BUFFER, "a buffer is attached already");
    }
    memory.check(pointer, checkCount(size, "the size"));
    state.attached = { pointer, size, used: 0 };
  },

  *Buffer_detach(mpi, pointerResult, sizeResult) {
    const { attached = { pointer: 0, size: 0, used: 0 } } = mpi.state;
    while (attached.used > 0) yield* repeatably(mpi, mpi.nextWake);
    mpi.memory.setInt(pointerResult, attached.pointer);
    mpi.memory.setInt(sizeResult, attached.size);
    mpi.state.attached = undefined;
  },
};
