/** The options and results of the calls that move data. */
import type { TypedArray } from "../../wire/arrays.ts";

/**
 * Blocks of elements at regular steps in a typed array, as `MPI_Type_vector` describes them. Column
 * `x` of a row-major matrix is `{ start: x, count: rows, stride: columns }`.
 */
export interface Strided {
  /** The index at which the first block starts. Default 0. */
  start?: number;
  /** How many blocks there are. */
  count: number;
  /** The elements in each block. Default 1. */
  length?: number;
  /** The elements from the start of one block to the start of the next. At least `length`. */
  stride: number;
}

/** Where a message goes. */
export interface SendOptions {
  /** The rank to send to. Null sends nothing, as at the edge of a grid. */
  dest: number | null;
  /** From 0 to 2³¹ − 1. Default 0. */
  tag?: number;
  /** Sends only these blocks of a typed array. They arrive as one array, end to end. */
  strided?: Strided;
}

/** The options of `sendrecv`: those of its send and those of its receive. */
export interface SendrecvOptions<T = unknown> extends Omit<RecvOptions<T>, "tag" | "strided"> {
  /** Null sends nothing, as at the edge of a grid. */
  dest: number | null;
  /** The tag of the outgoing message (default 0) and, unless `recvTag` is given, the incoming. */
  tag?: number;
  /** The tag of the incoming message. Default: `tag`, or any tag if that is left out too. */
  recvTag?: number;
  /** The blocks of `data` to send. Default: all of it. */
  strided?: Strided;
  /** The blocks of `into` to receive in. Default: all of it, whatever `strided` is. */
  recvStrided?: Strided;
}

/** A message that has been received. */
export interface Message<T = unknown> {
  data: T;
  source: number;
  tag: number;
  /** Set if the source is null or a blank (a dead rank after `validate`). `data` is then undefined. */
  blank?: true;
}

/** A message that is waiting to be received. */
export interface Status {
  source: number;
  tag: number;
  /** The size of the payload: for a typed array, its `byteLength`. */
  bytes: number;
  /** Set if the source is null or a blank. */
  blank?: true;
}

/** Which messages to match. */
export interface ProbeOptions {
  /** Default: any rank. With null the call ends at once, and its result has `blank` set. */
  source?: number | null;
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
  /** Spreads the message over these blocks of `into`. `data` is then the message as it was sent. */
  strided?: Strided;
}

/** Which rank a collective starts from or ends at. */
export interface RootOptions {
  /** Default 0. */
  root?: number;
}

/** The typed arrays of `T`'s element type, whatever kind of buffer they have. */
type SameElements<T> = T extends { [Symbol.toStringTag]: infer Name }
  ? Extract<TypedArray, { [Symbol.toStringTag]: Name }>
  : never;

type ArrayFor<T> = (T & TypedArray) | SameElements<T>;

/** Where a collective that gives one typed array puts it. */
export interface IntoOptions<T = unknown> {
  /** An array of the result's type, which may overlap the data. The result is the part it fills. */
  into?: ArrayFor<T>;
}

/** Where a collective that gives a list of typed arrays puts them. */
export interface PartsOptions<T = unknown> {
  /**
   * One array, in which the parts are laid end to end, or a list with an array for each part. They
   * may overlap the data. The result is a list of the views that were filled.
   */
  into?: NoInfer<ArrayFor<T> | readonly (ArrayFor<T> | undefined)[]>;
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
