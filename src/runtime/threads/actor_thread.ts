/** The start-up that all actors' threads share: rings, output capture and the watch on the heap. */
import process from "node:process";
import { Actor } from "../../actors/actor.ts";
import { TlsSockets } from "../../transport/lanes/tls_sockets.ts";
import { RingEndpoint } from "../../transport/ring_endpoint.ts";
import { fromBytes } from "../../wire/codec.ts";
import type { ActorId } from "../../wire/ids.ts";
import { exitWhenOutOfHeap } from "./heap_watch.ts";
import { markJobThread } from "./job_thread.ts";
import { captureOutput } from "./output_capture.ts";

export interface ThreadData {
  id: ActorId;
  rings: SharedArrayBuffer[];
  outputLock: SharedArrayBuffer;
  /** Busy threads for each core, which decides how this one waits. */
  oversubscription: number;
  /** Put before each line of its output. */
  prefix: string;
  /** Encoded, since Deno walks an array in `workerData` element by element. */
  setup: SharedArrayBuffer;
  /** Bytes that it shares with other threads. */
  shared?: Record<string, SharedArrayBuffer>;
}

const TEARDOWN_DELAY_MS = 250;

export class ActorThread<T> {
  readonly setup: T;
  readonly shared: Record<string, SharedArrayBuffer>;
  readonly actor: Actor;
  private readonly endpoint: RingEndpoint;
  private readonly flushOutput: () => void;

  constructor(data: ThreadData, budgetBytes: (setup: T) => number) {
    const { id, rings, outputLock, oversubscription, prefix } = data;
    const setup = this.setup = fromBytes(new Uint8Array(data.setup)) as T;
    this.shared = data.shared ?? {};
    this.endpoint = new RingEndpoint(rings, id, oversubscription);
    this.actor = new Actor(id, this.endpoint, budgetBytes(setup));
    this.flushOutput = captureOutput(outputLock, prefix);
    markJobThread();
    exitWhenOutOfHeap();
  }

  useLanes(thresholdBytes: number): void {
    const { open } = this.endpoint.sockets = new TlsSockets(this.endpoint.wake);
    this.actor.useLanes({ open, thresholdBytes });
  }

  /** See `RingEndpoint.share`. */
  share(request: Parameters<RingEndpoint["share"]>[0]): void {
    this.endpoint.share(request);
  }

  /** Starts to take messages. `onUncaught` is given the exceptions that nothing else catches. */
  open(onUncaught: (error: unknown) => void): void {
    process.on("uncaughtException", onUncaught);
    process.on("unhandledRejection", onUncaught);
    this.endpoint.open(this.actor);
  }

  report(report: unknown): void {
    this.flushOutput();
    this.actor.sendToNode({ type: "report", report });
  }

  /** `isAnnounced` means that the node has been told, and so need not wait to see the exit. */
  exit(isAnnounced = false): void {
    this.flushOutput();
    this.endpoint.close();
    // Delay the exit. Tearing a thread down takes milliseconds of processor time, which the
    // surviving ranks need now for their recovery.
    if (isAnnounced) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, TEARDOWN_DELAY_MS);
    }
    process.exit(1);
  }
}
