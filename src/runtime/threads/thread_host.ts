import process from "node:process";
import { Worker } from "node:worker_threads";
import { RingEndpoint } from "../../transport/ring_endpoint.ts";
import { allocateRings } from "../../transport/rings.ts";
import { toBytes } from "../../wire/codec.ts";
import { messageOf } from "../../wire/errors.ts";
import type { Frame } from "../../wire/frame.ts";
import { type ActorId, actorId, type NodeId } from "../../wire/ids.ts";
import { describeExit } from "./heap_watch.ts";
import type { ThreadData } from "./actor_thread.ts";

/** With a limit, running out of heap ends a thread and not its whole process. */
export const THREAD_HEAP_MB = Number(process.env.SKEIN_HEAP_MB) || 4096;

/** Held by a thread of this process while it prints. */
export const OUTPUT_LOCK: SharedArrayBuffer = new SharedArrayBuffer(4);

export function startThread(entry: URL, workerData: unknown): Worker {
  return new Worker(entry, {
    workerData,
    resourceLimits: { maxOldGenerationSizeMb: THREAD_HEAP_MB },
  });
}

/** Where the frames of a node's actors go, and who hears of their ends. */
export interface ActorEvents {
  frame(frame: Frame): void;
  /** Everything that the actor wrote has been delivered. */
  ended(actor: ActorId, reason: string): void;
}

/** The threads of a node, and the main thread's end of their rings. */
export class ThreadHost {
  private readonly rings: SharedArrayBuffer[];
  private readonly port: RingEndpoint;

  /** `seats` are for actors, apart from the main thread's. */
  constructor(node: NodeId, seats: number, private readonly events: ActorEvents) {
    this.rings = allocateRings(seats + 1);
    this.port = new RingEndpoint(this.rings, actorId(node), Infinity);
    this.port.open({ receive: events.frame, isWaiting: false });
  }

  deliver(frame: Frame): void {
    this.port.send(frame);
  }

  /** Starts an actor: on a new thread from an entry point, or on one that waits for its data. */
  start(
    where: URL | Worker,
    id: ActorId,
    data: Pick<ThreadData, "shared" | "oversubscription" | "prefix"> & { setup: unknown },
  ): Worker {
    const encoded = toBytes(data.setup);
    const setup = new SharedArrayBuffer(encoded.length);
    new Uint8Array(setup).set(encoded);
    const workerData: ThreadData = {
      ...data,
      setup,
      id,
      rings: this.rings,
      outputLock: OUTPUT_LOCK,
    };
    const worker = where instanceof URL ? startThread(where, workerData) : where;
    if (worker === where) worker.postMessage(workerData);
    let cause: string | undefined;
    worker.on("error", (error) => cause = `its thread failed: ${messageOf(error)}`);
    worker.on("exit", (code) => {
      this.port.drain(id);
      this.port.forget(id);
      this.events.ended(id, cause ?? `its thread ${describeExit(code)}`);
    });
    return worker;
  }
}
