/** The options and results of point-to-point calls. */
import type { TypedArray } from "../../wire/arrays.ts";

/** Where a message goes. */
export interface SendOptions {
  dest: number;
  /** From 0 to 2³¹ − 1. Default 0. */
  tag?: number;
}

/** Both halves of an exchange. */
export interface SendrecvOptions<T = unknown> extends Omit<RecvOptions<T>, "source" | "tag"> {
  /** Null sends nothing, as at the edge of a grid. */
  dest: number | null;
  /** Default: any rank. Null receives nothing, and resolves like a receive from a blank. */
  source?: number | null;
  /** The tag of the outgoing message (default 0) and, unless `recvTag` is given, the incoming. */
  tag?: number;
  recvTag?: number;
}

/** A message that has been received. */
export interface Message<T = unknown> {
  data: T;
  source: number;
  tag: number;
  /** Set if the source is a blank, in which case `data` is undefined. */
  blank?: true;
}

/** A message that is waiting to be received. */
export interface Status {
  source: number;
  tag: number;
  /** The size of the payload: for a typed array, its `byteLength`. */
  bytes: number;
  /** Set if the source is a blank. */
  blank?: true;
}

/** Which messages to match. */
export interface ProbeOptions {
  /** Default: any rank. */
  source?: number;
  /** Default: any tag. */
  tag?: number;
  /** Gives up the wait, unless a message has already matched. */
  signal?: AbortSignal;
}

/** Which message to receive, and where to put it. */
export interface RecvOptions<T = unknown> extends ProbeOptions {
  /** An array of the message's type to receive into. `data` is then the part that was filled. */
  into?: T & TypedArray;
}

/** A posted receive. */
export interface Request<T = unknown> {
  /** Waits for the message. A wildcard stays posted if this raises for a rank that has ended. */
  wait(): Promise<Message<T>>;
  /** The message if it has arrived. Throws what `wait` would raise. */
  test(): Message<T> | undefined;
  /** Returns false if it is too late, because a message has matched or the receive has failed. */
  cancel(): boolean;
}
