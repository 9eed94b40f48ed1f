import type { Frame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";

/** What runs a node's actors: its own threads, or sandboxes. */
export interface ActorHost<Setup> {
  /** `prefix` goes before each line of the actor's output. */
  start(actor: ActorId, setup: Setup, prefix?: string): void;
  deliver(frame: Frame): void;
  /** Ends a sandbox, even a stuck one. Deno cannot stop a thread, which must exit by itself. */
  end(actor: ActorId): void;
}

/** Where the frames of a node's actors go, and who hears of their ends. */
export interface ActorEvents {
  frame(frame: Frame): void;
  /** Called only after every frame that the actor wrote has been passed on. */
  ended(actor: ActorId, reason: string): void;
  /** What an actor's `WatchedBuffer` has held for a while, or undefined once that has changed. */
  stalled?(actor: ActorId, contents: Uint8Array | undefined): void;
}
