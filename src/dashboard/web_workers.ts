/// <reference lib="dom" />
import type { ActorSetup } from "../pool/actor/actor_setup.ts";
import type { TabWorkerStart } from "../pool/actor/tab_worker.entry.ts";
import { readExtent, type Storage } from "../runtime/storage/storage.ts";
import type { ActorEvents, ActorExtras, ActorHost } from "../runtime/threads/actor_host.ts";
import { malformed, messageOf } from "../wire/errors.ts";
import { decodeFrames, encodeFrame, type Frame } from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";

/** Runs a tab's workers, each in a Web Worker, whose frames are not trusted. */
export class WebWorkers implements ActorHost<ActorSetup> {
  private readonly workers = new Map<ActorId, Worker>();

  constructor(private readonly storage: Storage, private readonly events: ActorEvents) {}

  start(id: ActorId, setup: ActorSetup, extras?: ActorExtras): void {
    const worker = new Worker("/sandbox.js", { type: "module" });
    this.workers.set(id, worker);
    worker.onmessage = ({ data }) => this.workers.has(id) && this.take(id, data);
    const read = extras!.blobs!.map(([name, extent]) =>
      [name, readExtent(this.storage, extent)] as const
    );
    const start: TabWorkerStart = { id, setup, blobs: Object.fromEntries(read) };
    worker.postMessage(start, read.map(([, { buffer }]) => buffer));
  }

  deliver(frame: Frame): void {
    this.workers.get(frame.dst)?.postMessage(encodeFrame(frame).slice());
  }

  end(id: ActorId, reason = "it was ended"): void {
    this.workers.get(id)?.terminate();
    if (this.workers.delete(id)) this.events.ended(id, reason);
  }

  /** Ends every worker, and does not report that. */
  close(): void {
    for (const worker of this.workers.values()) worker.terminate();
    this.workers.clear();
  }

  private take(id: ActorId, bytes: Uint8Array): void {
    try {
      for (const frame of decodeFrames(bytes)) {
        if (frame.src !== id) throw malformed("a frame that is not the worker's to send");
        this.events.frame(frame);
      }
    } catch (error) {
      this.end(id, `it sent malformed data: ${messageOf(error)}`);
    }
  }
}
