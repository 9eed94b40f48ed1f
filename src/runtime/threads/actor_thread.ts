/** The start-up that all actors' threads share: rings, output capture and the watch on the heap. */
import process from "node:process";
import { parentPort } from "node:worker_threads";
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
  /** Whether the node's other actors are in other processes. */
  isAlone?: boolean;
  /** Put before each line of its output. */
  prefix: string;
  /** Encoded, since Deno walks an array in `workerData` element by element. */
  setup: SharedArrayBuffer;
  /** Bytes that it shares with other threads. */
  shared: Record<string, SharedArrayBuffer>;
}

/** An array as it is posted between threads. Deno would walk a typed array element by element. */
export type PostedBytes = [buffer: ArrayBufferLike, offset: number, length: number];

type Request =
  | { type: "block"; context: number; count: number; bytes: number }
  | { type: "ask"; question: unknown; loans: PostedBytes[] };

/** What a thread posts to the main thread, since a ring cannot carry memory. */
export type FromThread = Request & { id: number };

const TEARDOWN_DELAY_MS = 250;

export class ActorThread<T> {
  readonly setup: T;
  readonly shared: Record<string, SharedArrayBuffer>;
  readonly actor: Actor;
  private readonly endpoint: RingEndpoint;
  private readonly flushOutput: () => void;
  private readonly asking = new Map<number, (block: SharedArrayBuffer) => void>();
  private lastId = 0;

  constructor(data: ThreadData, budgetBytes: (setup: T) => number) {
    const { id, rings, outputLock, oversubscription, prefix } = data;
    const setup = this.setup = fromBytes(new Uint8Array(data.setup)) as T;
    this.shared = data.shared;
    this.endpoint = new RingEndpoint(rings, id, oversubscription, data.isAlone);
    this.actor = new Actor(id, this.endpoint, budgetBytes(setup));
    this.flushOutput = captureOutput(outputLock, prefix);
    markJobThread();
    exitWhenOutOfHeap();
  }

  useLanes(thresholdBytes: number): void {
    const { open } = this.endpoint.sockets = new TlsSockets(this.endpoint.wake);
    this.actor.useLanes({ open, thresholdBytes });
  }

  /** Lets collectives run in memory that this thread shares with others. */
  shareBlocks(): void {
    this.endpoint.share((context, count, bytes) =>
      this.post({ type: "block", context, count, bytes })
    );
  }

  /** Resolves once the node has dealt with the question. Until then it may use the lent arrays. */
  ask(question: unknown, lent: Uint8Array[] = []): Promise<unknown> {
    const loans = lent.map((bytes): PostedBytes => [bytes.buffer, bytes.byteOffset, bytes.length]);
    return this.post({ type: "ask", question, loans });
  }

  /** Starts to take messages. `onUncaught` is given the exceptions that nothing else catches. */
  open(onUncaught: (error: unknown) => void): void {
    process.on("uncaughtException", onUncaught);
    process.on("unhandledRejection", onUncaught);
    this.endpoint.open(this.actor);
  }

  /** Ends any unfinished line of output first, unless the report is made `inPassing`. */
  report(report: unknown, inPassing = false): void {
    if (!inPassing) this.flushOutput();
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

  private post(request: Request): Promise<SharedArrayBuffer> {
    const id = ++this.lastId;
    if (id === 1) {
      parentPort!.on("message", ({ id, block }) => {
        this.asking.get(id)!(block);
        this.asking.delete(id);
      });
    }
    parentPort!.postMessage({ ...request, id } satisfies FromThread);
    return new Promise((resolve) => this.asking.set(id, resolve));
  }
}
