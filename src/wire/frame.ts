import { allocate, NO_BYTES, viewBehind, viewOf } from "./bytes.ts";
import { decode, encode } from "./codec.ts";
import { malformed } from "./errors.ts";
import type { ActorId } from "./ids.ts";
import { MAX_MESSAGE_BYTES } from "./limits.ts";
import { natural } from "./validators.ts";

export const Kind = {
  /** A whole message. */
  Eager: 1,
  /** The envelope of message `id`, whose payload has `size` bytes. */
  Offer: 2,
  /** A receive has matched offer `id`. */
  Accept: 3,
  /** Nothing more of message `id` is wanted: no receive will ever match it, or it has all arrived. */
  Decline: 4,
  /** The sender has given up on offer `id`. */
  Withdraw: 5,
  /**
   * A piece of message `id`'s payload. Here `size` is not a length but the piece's offset. A `note`
   * of 1 marks the last piece of a synchronous send, which the receiver answers with `Decline`.
   */
  Chunk: 6,
  /** The receiver has consumed `size` bytes of eager messages and `note` bytes of chunks. */
  Credit: 7,
  /** An encoded control message, such as those in messages.ts. */
  Control: 8,
  /**
   * An RMA access, addressed to the target's node. Here `tag` is the operation, `context` the
   * window and `stamp` the target actor.
   */
  Access: 9,
  /** The answer to access `id`. */
  Reply: 10,
  /** Part of a lane's stream, or the mark of its start, on the link. See transport/lanes. */
  Lane: 11,
} as const;

/** The unit that rings and links carry. A callee that keeps `body` must copy it. */
export interface Frame {
  kind: number;
  format: number;
  src: ActorId;
  dst: ActorId;
  context: number;
  tag: number;
  id: number;
  size: number;
  /** Identifies the collective call that the message belongs to. See collectives/stamp.ts. */
  stamp: number;
  /** A number that travels with the message, for a collective algorithm's own use. */
  note: number;
  body: Uint8Array;
}

export const HEADER_BYTES = 64;

export function newFrame(kind: number, src: ActorId, dst: ActorId): Frame {
  const body = NO_BYTES;
  return { kind, format: 0, src, dst, context: 0, tag: 0, id: 0, size: 0, stamp: 0, note: 0, body };
}

export function controlFrame(src: ActorId, dst: ActorId, message: unknown): Frame {
  const frame = newFrame(Kind.Control, src, dst);
  const payload = encode(message);
  frame.format = payload.format;
  frame.body = payload.bytes;
  return frame;
}

export function decodeControl(frame: Frame): { type: string } {
  const message = decode(frame.format, frame.body) as { type: string } | undefined;
  if (typeof message?.type === "string") return message;
  throw malformed("a control frame cannot be read");
}

export function writeHeader(view: DataView, at: number, frame: Frame): void {
  view.setUint32(at, frame.body.length, true);
  view.setUint32(at + 4, frame.kind | frame.format << 8, true);
  view.setFloat64(at + 8, frame.src, true);
  view.setFloat64(at + 16, frame.dst, true);
  view.setFloat64(at + 24, frame.context, true);
  view.setInt32(at + 32, frame.tag, true);
  view.setInt32(at + 36, frame.id, true);
  view.setFloat64(at + 40, frame.size, true);
  view.setFloat64(at + 48, frame.stamp, true);
  view.setFloat64(at + 56, frame.note, true);
}

export function bodyLength(view: DataView, at: number): number {
  return view.getUint32(at, true);
}

/** Fills `frame`, by default a new one. */
export function readHeader(
  view: DataView,
  at: number,
  body: Uint8Array,
  frame = newFrame(0, 0, 0),
): Frame {
  frame.kind = view.getUint8(at + 4);
  frame.format = view.getUint8(at + 5);
  frame.src = view.getFloat64(at + 8, true);
  frame.dst = view.getFloat64(at + 16, true);
  frame.context = view.getFloat64(at + 24, true);
  frame.tag = view.getInt32(at + 32, true);
  frame.id = view.getInt32(at + 36, true);
  frame.size = view.getFloat64(at + 40, true);
  frame.stamp = view.getFloat64(at + 48, true);
  frame.note = view.getFloat64(at + 56, true);
  frame.body = body;
  return frame;
}

export function encodeFrame(frame: Frame): Uint8Array {
  const bytes = allocate(HEADER_BYTES + frame.body.length);
  writeHeader(viewBehind(bytes), bytes.byteOffset, frame);
  bytes.set(frame.body, HEADER_BYTES);
  return bytes;
}

/** Returns a frame that has come from another node, or throws if its header is impossible. */
export function checkFrame(frame: Frame): Frame {
  if (frame.kind < Kind.Eager || frame.kind > Kind.Lane) {
    throw malformed(`a frame has the unknown kind ${frame.kind}`);
  }
  const isSized = natural(frame.size) &&
    (frame.kind !== Kind.Offer || frame.size <= MAX_MESSAGE_BYTES);
  if (isSized && natural(frame.src) && natural(frame.dst)) return frame;
  throw malformed("a frame has an impossible size or address");
}

/** Reads frames laid end to end, and throws before returning any if one is out of bounds. */
export function decodeFrames(bytes: Uint8Array): Frame[] {
  const view = viewOf(bytes);
  const frames: Frame[] = [];
  for (let at = 0; at < bytes.length;) {
    if (at + HEADER_BYTES > bytes.length) throw malformed("a frame's header is cut off");
    const end = at + HEADER_BYTES + bodyLength(view, at);
    if (end > bytes.length) throw malformed("a frame's body is cut off");
    frames.push(checkFrame(readHeader(view, at, bytes.subarray(at + HEADER_BYTES, end))));
    at = end;
  }
  return frames;
}
