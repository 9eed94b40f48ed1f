import type { Frame } from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";

/**
 * How an actor sends and receives frames: over rings on a real thread, or through the simulator.
 */
export interface Endpoint {
  /** Missing where the threads of a node share no memory, as in a tab. */
  shared?: SharedMemory;
  rings?: DirectRings;
  /** The same memory in a form that is quicker to copy, valid while `bytes` lives. */
  plain?(bytes: Uint8Array): Uint8Array;
  /**
   * Returns true if the frame is on its way. Otherwise it is queued, and keeps borrowing its body
   * until `written` is called. Without `written`, a queued body is copied.
   */
  send(frame: Frame, written?: () => void): boolean;
  /**
   * The simulator sees each frame of the mailbox here, whichever way it then takes. It returns false
   * for a dead actor, whose code cannot be interrupted, and is left waiting for its send for ever.
   */
  admits?(frame: Frame): boolean;
  /**
   * Delivers whatever has arrived. A call that only passes by sets `isBrief`: lanes are then looked
   * at only now and then, since that takes a system call.
   */
  poll(isBrief?: boolean): void;
  /**
   * Delivers whatever `actor` has written, so that the event of its end cannot overtake its
   * messages.
   */
  drain(actor: ActorId): void;
  /** Discards what is queued for a dead actor. */
  forget(actor: ActorId): void;
  /** Tells the endpoint that the actor has started to wait for something, so that it polls. */
  expect(): void;
  /** Resolves once nothing is queued. */
  flushed(): Promise<void>;
  /** Blocks until nothing is queued. An endpoint that never queues has no such method. */
  flushNow?(): void;
}

/** A thread's rings to the other threads of its node, for calls that end at once. */
export interface DirectRings {
  /** Writes a small frame, unless it would have to be queued. */
  put(frame: Frame): boolean;
  /** A brief poll of all but one actor's ring. Returns false if `take` must not be called now. */
  pollOthers(actor: ActorId): boolean;
  /** Like `RingReader.take`, for an actor's ring. It may wait a moment for a frame. */
  take(actor: ActorId, accept: (frame: Frame) => boolean): boolean;
}

/** Looks for something in shared memory, and returns whether it has come. `isLast` precedes a sleep. */
export type Look = (isLast: boolean) => boolean;

/** How a thread shares blocks of memory with the others of its node, and waits for changes there. */
export interface SharedMemory {
  /**
   * Asks for the zeroed block of a context, for which `count` threads will ask. `got` is also given
   * its bytes in the form that is quickest to copy.
   */
  requestBlock(
    context: number,
    count: number,
    bytes: number,
    got: (block: SharedArrayBuffer, bytes: Uint8Array) => void,
  ): void;
  /** Calls `look` at every poll. */
  watch(look: Look): void;
  unwatch(look: Look): void;
  /** Makes another thread poll. */
  wake(actor: ActorId): void;
  /** Passes the time between two looks within one call. Returns false once that is not worth it. */
  pause(turn: number): boolean;
  /** Whether the thread must wait by a poll even if it need not, so that its timers get their turn. */
  isYieldDue(): boolean;
}

/** What an endpoint delivers frames to. */
export interface Receiver {
  receive(frame: Frame): void;
  /** Whether the actor is waiting for something, so that polling is worth the processor time. */
  readonly isWaiting: boolean;
}
