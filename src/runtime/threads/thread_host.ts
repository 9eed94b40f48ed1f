import process from "node:process";
import { Worker } from "node:worker_threads";
import { RingEndpoint } from "../../transport/ring_endpoint.ts";
import { allocateRings } from "../../transport/rings.ts";
import { toBytes } from "../../wire/codec.ts";
import { messageOf } from "../../wire/errors.ts";
import type { Frame } from "../../wire/frame.ts";
import { type ActorId, actorId, type NodeId } from "../../wire/ids.ts";
import { describeExit } from "./heap_watch.ts";
import type { ActorEvents, ActorHost } from "./actor_host.ts";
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

export interface ThreadHostOptions<Setup> extends Pick<ThreadData, "oversubscription"> {
  entry: URL;
  /** How many actors the node may have at once. */
  capacity: number;
  /** A running thread that waits to be posted its `ThreadData`, to use in place of a new one. */
  idleThread?(): Worker | undefined;
  shared?(setup: Setup): ThreadData["shared"];
  started?(actor: ActorId, thread: Worker): void;
}

/** Runs actors on threads of this process, and holds the main thread's end of their rings. */
export class ThreadHost<Setup> implements ActorHost<Setup> {
  private readonly rings: SharedArrayBuffer[];
  private readonly endpoint: RingEndpoint;

  constructor(
    node: NodeId,
    private readonly options: ThreadHostOptions<Setup>,
    private readonly events: ActorEvents,
  ) {
    this.rings = allocateRings(options.capacity + 1);
    this.endpoint = new RingEndpoint(this.rings, actorId(node), Infinity);
    this.endpoint.open({ receive: events.frame, isWaiting: false });
  }

  deliver(frame: Frame): void {
    this.endpoint.send(frame);
  }

  end(): void {}

  start(id: ActorId, given: Setup, prefix = ""): void {
    const { rings, options, options: { oversubscription } } = this;
    const encoded = toBytes(given);
    const setup = new SharedArrayBuffer(encoded.length);
    new Uint8Array(setup).set(encoded);
    const shared = options.shared?.(given);
    const data: ThreadData = {
      id,
      rings,
      outputLock: OUTPUT_LOCK,
      oversubscription,
      prefix,
      setup,
      shared,
    };
    const idle = options.idleThread?.();
    idle?.postMessage(data);
    const worker = idle ?? startThread(options.entry, data);
    let cause: string | undefined;
    worker.on("error", (error) => cause = `its thread failed: ${messageOf(error)}`);
    worker.on("exit", (code) => {
      this.endpoint.drain(id);
      this.endpoint.forget(id);
      this.events.ended(id, cause ?? `its thread ${describeExit(code)}`);
    });
    options.started?.(id, worker);
  }
}
