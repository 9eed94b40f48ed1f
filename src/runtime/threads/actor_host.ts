import type { Frame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { Extent, Pieces } from "../storage/storage.ts";

/** What an actor's thread is given beside its setup. */
export interface ActorExtras {
  /** Put before each line of its output. */
  prefix?: string;
  /** Parts of the job's file of blobs, which all threads of a process share. */
  blobs?: [name: string, Extent][];
  /** Whether it also gets the memory of a `WatchedBuffer`, as the blob `watched`. */
  isWatched?: boolean;
  /** The folder that its process goes to. A sandbox starts elsewhere, since its grants may be relative. */
  cwd?: string;
}

/** What runs a node's actors: its own threads, those of a sandbox, or a tab's Web Workers. */
export interface ActorHost<Setup> {
  start(actor: ActorId, setup: Setup, extras?: ActorExtras): void;
  deliver(frame: Frame): void;
  /** Deno cannot stop a thread that is in a loop. Only an actor with a process of its own is sure to end. */
  end(actor: ActorId): void;
  /** The actor's process, if it has one of its own. */
  pidOf?(actor: ActorId): number | undefined;
}

/** Memory that an actor lends its node along with a question, until it has the answer. */
export interface Loan extends Pieces {
  write(bytes: Uint8Array, offset?: number): Promise<void>;
}

/** Where the frames of a node's actors go, and who hears of their ends. */
export interface ActorEvents {
  frame(frame: Frame): void;
  /** Called only after every frame that the actor wrote has been passed on. */
  ended(actor: ActorId, reason: string): void;
  /** What an actor's `WatchedBuffer` has held for a while, or undefined once that has changed. */
  stalled?(actor: ActorId, contents: Uint8Array | undefined): void;
  /** Answers `ActorThread.ask`. It throws if the question is malformed. */
  asked?(actor: ActorId, question: unknown, loans: Loan[]): Promise<void> | void;
}
