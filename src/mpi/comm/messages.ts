/** The options and results of point-to-point calls. */
import type { TypedArray } from "../../wire/arrays.ts";

/** Where a message goes. */
export interface SendOptions {
  /** The rank to send to. */
  dest: number;
  /** From 0 to 2³¹ − 1. Default 0. */
  tag?: number;
}

/** The options of `sendrecv`: those of its send and those of its receive. */
export interface SendrecvOptions<T = unknown> extends Omit<RecvOptions<T>, "source" | "tag"> {
  /** Null sends nothing, as at the edge of a grid. */
  dest: number | null;
  /** Default: any rank. With null nothing is received, and the result has `blank` set. */
  source?: number | null;
  /** The tag of the outgoing message (default 0) and, unless `recvTag` is given, the incoming. */
  tag?: number;
  /** The tag of the incoming message. Default: `tag`, or any tag if that is left out too. */
  recvTag?: number;
}

/** A message that has been received. */
export interface Message<T = unknown> {
  data: T;
  source: number;
  tag: number;
  /** Set if the source is a blank (a dead rank after `validate`). Then `data` is undefined. */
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
  /**
   * Aborting it rejects the call with the signal's reason, unless a message has already matched.
   */
  signal?: AbortSignal;
}

/** Which message to receive, and where to put it. */
export interface RecvOptions<T = unknown> extends ProbeOptions {
  /** An array of the message's type to receive into. `data` is then the part that was filled. */
  into?: T & TypedArray;
}

/** A posted receive. */
export interface Request<T = unknown> {
  /**
   * Waits for the message. It may be called more than once.
   *
   * @throws As `recv`. A wildcard receive raises `ProcFailedPendingError` for a death that has not
   *   been acknowledged, and stays posted.
   */
  wait(): Promise<Message<T>>;
  /**
   * Returns the message if it has arrived, and otherwise undefined.
   *
   * @throws What `wait` would reject with.
   */
  test(): Message<T> | undefined;
  /**
   * Withdraws the receive, so that `wait` rejects with an `AbortError`. Returns false if it is too
   * late, because a message has matched or the receive has failed.
   */
  cancel(): boolean;
}
