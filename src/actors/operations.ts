/** The sends and receives that a mailbox works on, and what it asks of their owners. */
import { ARRAY_TYPES, arrayTypeOf, type TypedArray } from "../wire/arrays.ts";
import { bytesOf } from "../wire/bytes.ts";
import { arrayTypeFor, decode, type Payload } from "../wire/codec.ts";
import { show, TruncatedError } from "../wire/errors.ts";
import type { ActorId } from "../wire/ids.ts";
import type { Entry } from "./match_queue.ts";

/** All that is known of a message before its payload. */
export interface Envelope {
  readonly source: ActorId;
  readonly tag: number;
  readonly format: number;
  readonly size: number;
  readonly stamp: number;
  readonly note: number;
  /** The offer to accept, or 0 if the payload came with the envelope. */
  readonly id: number;
  body: Uint8Array;
}

/**
 * Chooses a receive's `into` once the message's length is known, or returns undefined for a new
 * array. `type` is a position in `ARRAY_TYPES`. For any other value it is -1, and `length` is 0.
 */
export type Placer = (type: number, length: number) => TypedArray | undefined;

export abstract class Send {
  id = 0;
  stamp = 0;
  note = 0;
  /** If set, the send completes only once a receive has matched it and has its payload. */
  synchronous = false;

  constructor(
    readonly context: number,
    readonly dest: ActorId,
    readonly tag: number,
    readonly payload: Payload,
  ) {}

  abstract resolve(): void;
  abstract reject(error: unknown): void;
}

export abstract class Receive {
  /** Set while the receive is posted and unmatched. */
  entry: Entry<Receive> | undefined = undefined;
  /** Set once the receive has been matched. */
  envelope: Envelope | undefined = undefined;
  /** Set for a probe, which reports a message and leaves it in the queue. */
  peeks = false;
  /** A `Placer` is replaced by its choice when the receive is matched. */
  into: TypedArray | Placer | undefined = undefined;

  constructor(readonly context: number, readonly source: ActorId, readonly tag: number) {}

  abstract resolve(data: unknown, envelope: Envelope): void;
  abstract reject(error: unknown): void;
}

export type Operation = Send | Receive;

/** The owner of a context decides which of its operations can no longer finish. */
export interface Rules {
  /** The error with which to end an unfinished operation, if there is one. */
  errorFor(operation: Operation): Error | undefined;
  /** Whether no receive will ever want this message. */
  isStray?(envelope: Envelope): boolean;
  /** Called after a message that no receive was waiting for has been queued. */
  arrived?(): void;
}

/** The actor that an operation waits for, or `ANY`. */
export function peerOf(operation: Operation): ActorId {
  return operation instanceof Send
    ? operation.dest
    : operation.envelope?.source ?? operation.source;
}

/** The bytes of the receive's `into` array, if the payload has that array's type and fits in it. */
export function inPlaceTarget(receive: Receive, envelope: Envelope): Uint8Array | undefined {
  if (typeof receive.into === "function") receive.into = place(receive.into, envelope);
  const { into } = receive;
  if (into === undefined || envelope.size > into.byteLength) return undefined;
  const type = arrayTypeOf(into);
  if (arrayTypeFor(envelope.format) !== ARRAY_TYPES[type]) return undefined;
  return type === 0 ? into as Uint8Array : bytesOf(into);
}

function place(placer: Placer, { format, size }: Envelope): TypedArray | undefined {
  const Type = arrayTypeFor(format);
  if (Type === undefined || size % Type.BYTES_PER_ELEMENT !== 0) return placer(-1, 0);
  return placer(ARRAY_TYPES.indexOf(Type), size / Type.BYTES_PER_ELEMENT);
}

/** Resolves a receive whose payload has already been written to its `into` array. */
export function finishInPlace(receive: Receive, envelope: Envelope): void {
  const into = receive.into as TypedArray;
  const filled = envelope.size === into.byteLength
    ? into
    : into.subarray(0, envelope.size / into.BYTES_PER_ELEMENT);
  receive.resolve(filled, envelope);
}

/**
 * Resolves a receive by decoding `bytes`, or by copying them to its `into` array. `owned` says that
 * the result may keep the buffer.
 */
export function finish(
  receive: Receive,
  envelope: Envelope,
  bytes: Uint8Array,
  owned: boolean,
): void {
  const target = inPlaceTarget(receive, envelope);
  if (target !== undefined) {
    target.set(bytes);
    return finishInPlace(receive, envelope);
  }
  let data: unknown;
  try {
    data = decode(envelope.format, bytes, owned);
  } catch (error) {
    return receive.reject(error);
  }
  const into = receive.into as TypedArray | undefined;
  if (into === undefined) receive.resolve(data, envelope);
  else receive.reject(misfit(data, into, into.length));
}

/** The error for a message that is not of `into`'s type, or has more than `room` elements. */
export function misfit(data: unknown, into: TypedArray, room: number): Error {
  if (arrayTypeOf(data) === arrayTypeOf(into)) {
    const { length } = data as TypedArray;
    const text = `The message has ${length} elements, but "into" has room for ${room}`;
    return new TruncatedError(text, data);
  }
  const error = new TypeError(`The message is ${show(data)}, but "into" is ${show(into)}`);
  return Object.defineProperty(error, "data", { value: data });
}
