import type { SeatEvents } from "../runtime/threads.ts";
import { toBytes } from "../wire/codec.ts";
import {
  decodeControl,
  decodeFrames,
  encodeFrame,
  type Frame,
  Kind,
  malformed,
} from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";
import type { GuestSetup } from "./guest.ts";
import type { SeatSetup } from "./seat.ts";

/** Where a pool's node keeps its master and workers. */
export interface Seats {
  start(actor: ActorId, setup: SeatSetup): void;
  deliver(frame: Frame): void;
  /** Ends an actor that is stuck. A thread cannot be, so only guests are given timeouts. */
  end(actor: ActorId): void;
}

/** Starts something that runs guest.ts. */
export type StartGuest = (
  events: { message(bytes: Uint8Array): void; ended(reason: string): void },
) => { post(bytes: Uint8Array): void; kill(): void };

/** Actors that share no memory with their node, and whose frames are therefore not trusted. */
export class Guests implements Seats {
  private readonly guests = new Map<ActorId, ReturnType<StartGuest>>();

  constructor(private readonly startGuest: StartGuest, private readonly events: SeatEvents) {}

  start(id: ActorId, setup: SeatSetup): void {
    const guest = this.startGuest({
      message: (bytes) => this.take(id, bytes),
      ended: (reason) => this.end(id, reason),
    });
    this.guests.set(id, guest);
    guest.post(toBytes({ id, setup } satisfies GuestSetup));
  }

  deliver(frame: Frame): void {
    this.guests.get(frame.dst)?.post(encodeFrame(frame).slice());
  }

  end(id: ActorId, reason = "it was ended"): void {
    this.guests.get(id)?.kill();
    if (this.guests.delete(id)) this.events.ended(id, reason);
  }

  /** Ends them all, without a word to the node. */
  close(): void {
    for (const guest of this.guests.values()) guest.kill();
    this.guests.clear();
  }

  private take(id: ActorId, bytes: Uint8Array): void {
    if (!this.guests.has(id)) return;
    let frames: Frame[];
    try {
      frames = decodeFrames(bytes);
      const isOwn = (frame: Frame): boolean =>
        frame.src === id && (frame.kind !== Kind.Control || decodeControl(frame).type === "report");
      if (!frames.every(isOwn)) throw malformed("a frame that is not the guest's to send");
    } catch {
      return this.end(id, "it sent malformed data");
    }
    frames.forEach(this.events.frame);
  }
}
