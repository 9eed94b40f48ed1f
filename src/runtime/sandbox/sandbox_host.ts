import { malformed, messageOf } from "../../wire/errors.ts";
import type { ActorEvents, ActorHost } from "../threads/actor_host.ts";
import { toBytes } from "../../wire/codec.ts";
import { decodeControl, decodeFrames, encodeFrame, type Frame, Kind } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { SandboxSetup } from "./serve_actor.ts";

/** Starts something that runs a sandbox's entry point. */
export type StartSandbox<Setup> = (
  events: {
    message(bytes: Uint8Array): void;
    ended(reason: string): void;
    stalled(contents: Uint8Array | undefined): void;
  },
  setup: Setup,
  prefix?: string,
) => {
  /** `bytes` must span its whole `ArrayBuffer`, since the buffer is what is sent. */
  post(bytes: Uint8Array): void;
  kill(): void;
};

/** Actors that share no memory with their node, and whose frames are therefore not trusted. */
export class SandboxHost<Setup> implements ActorHost<Setup> {
  private readonly sandboxes = new Map<ActorId, ReturnType<StartSandbox<Setup>>>();

  constructor(
    private readonly startSandbox: StartSandbox<Setup>,
    private readonly events: ActorEvents,
    /** Only ranks vote and revoke. */
    private readonly areRanks = false,
  ) {}

  start(id: ActorId, setup: Setup, prefix?: string): void {
    const sandbox = this.startSandbox(
      {
        message: (bytes) => this.take(id, bytes),
        ended: (reason) => this.end(id, reason),
        stalled: (contents) => this.events.stalled?.(id, contents),
      },
      setup,
      prefix,
    );
    this.sandboxes.set(id, sandbox);
    sandbox.post(toBytes({ id, setup } satisfies SandboxSetup<Setup>));
  }

  deliver(frame: Frame): void {
    this.sandboxes.get(frame.dst)?.post(encodeFrame(frame).slice());
  }

  end(id: ActorId, reason = "it was ended"): void {
    this.sandboxes.get(id)?.kill();
    if (this.sandboxes.delete(id)) this.events.ended(id, reason);
  }

  /** Kills every sandbox, and does not report their ends. */
  close(): void {
    for (const sandbox of this.sandboxes.values()) sandbox.kill();
    this.sandboxes.clear();
  }

  private take(id: ActorId, bytes: Uint8Array): void {
    if (!this.sandboxes.has(id)) return;
    try {
      const frames = decodeFrames(bytes);
      const isOwn = (frame: Frame): boolean =>
        frame.src === id &&
        (frame.kind !== Kind.Control || decodeControl(frame).type === "report" || this.areRanks);
      if (!frames.every(isOwn)) throw malformed("a frame that is not the sandbox's to send");
      frames.forEach(this.events.frame);
    } catch (error) {
      this.end(id, `it sent malformed data: ${messageOf(error)}`);
    }
  }
}
