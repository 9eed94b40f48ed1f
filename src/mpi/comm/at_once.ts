/**
 * Sends and receives between two threads of a node that end within the call itself: straight into
 * the ring, and straight out of it. They make no operation, frame or envelope. Whenever anything is
 * unusual they do nothing, and the caller takes the way through the mailbox.
 */
import type { TypedArray } from "../../wire/arrays.ts";
import { decode, decodeInto, encodeBriefly } from "../../wire/codec.ts";
import { type Frame, Kind, newFrame } from "../../wire/frame.ts";
import { ANY, nodeOf } from "../../wire/ids.ts";
import { MAX_AT_ONCE_BYTES } from "../../wire/limits.ts";
import type { CommState } from "../state/comm_state.ts";
import type { Message, RecvOptions } from "./messages.ts";

/** The frame that is being sent, and the one that is being looked for. Neither outlasts a call. */
const outgoing = newFrame(Kind.Eager, 0, 0);
const wanted = newFrame(Kind.Eager, 0, 0);
let target: TypedArray | undefined;
let received: unknown;

/** Whether a rank is another thread of this node that the communicator can still use. */
function isNear(state: CommState, rank: number): boolean {
  const { actor } = state;
  const peer = state.actorOf(rank);
  return actor.endpoint.rings !== undefined && nodeOf(peer) === actor.node && peer !== actor.id;
}

function isUsable(state: CommState, rank: number): boolean {
  const { actor } = state;
  const peer = state.actorOf(rank);
  return state.blockingError() === undefined && !actor.isGone(peer) &&
    (actor.returned.size === 0 || !actor.returned.has(peer));
}

/** Returns true if it has sent a number or a small typed array. The options have been checked. */
export function sendAtOnce(state: CommState, data: unknown, dest: number, tag: number): boolean {
  const isSmall = typeof data === "number" ||
    ArrayBuffer.isView(data) && data.byteLength <= MAX_AT_ONCE_BYTES;
  if (!isSmall || !isNear(state, dest)) return false;
  const { actor, actor: { endpoint, mailbox } } = state;
  endpoint.poll(true);
  if (!isUsable(state, dest) || !encodeBriefly(data, outgoing)) return false;
  outgoing.src = actor.id;
  outgoing.dst = state.actorOf(dest);
  outgoing.context = state.context;
  outgoing.tag = tag;
  const transfers = mailbox.transfers(outgoing.dst);
  if (!transfers.hasCreditFor(outgoing.body.length) || !endpoint.rings!.put(outgoing)) return false;
  transfers.useCredit(outgoing.body.length);
  return true;
}

/** The message, if it is the next frame from its source. The options have been checked. */
export function receiveAtOnce<T>(state: CommState, options: RecvOptions): Message<T> | undefined {
  const { source, tag = ANY, into } = options;
  const isPlain = options.signal === undefined && options.strided === undefined;
  if (typeof source !== "number" || !isPlain || !isNear(state, source)) return undefined;
  const { actor, actor: { endpoint, mailbox } } = state;
  const peer = state.actorOf(source);
  const isFirst = endpoint.rings!.pollOthers(peer) && mailbox.isEmpty(state.context);
  if (!isFirst || !isUsable(state, source)) return undefined;
  wanted.src = peer;
  wanted.dst = actor.id;
  wanted.context = state.context;
  wanted.tag = tag;
  target = into;
  const isTaken = endpoint.rings!.take(peer, accept);
  const data = received as T;
  target = received = undefined;
  if (!isTaken) return undefined;
  actor.noteTraffic();
  mailbox.transfers(peer).consumed(wanted);
  return { data, source, tag: wanted.tag };
}

function accept(frame: Frame): boolean {
  const { format, body, tag } = frame;
  const matches = frame.kind === Kind.Eager && frame.context === wanted.context &&
    frame.src === wanted.src && frame.dst === wanted.dst &&
    (wanted.tag === ANY || wanted.tag === tag);
  if (!matches) return false;
  received = target === undefined ? decode(format, body) : decodeInto(format, body, target);
  wanted.tag = tag;
  wanted.size = body.length;
  return target === undefined || received !== undefined;
}
