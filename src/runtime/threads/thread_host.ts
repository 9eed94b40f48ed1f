import process from "node:process";
import { Worker } from "node:worker_threads";
import { plain } from "../../transport/native.ts";
import { RingEndpoint } from "../../transport/ring_endpoint.ts";
import { allocateRings } from "../../transport/rings.ts";
import { toBytes } from "../../wire/codec.ts";
import { messageOf } from "../../wire/errors.ts";
import type { Frame } from "../../wire/frame.ts";
import { type ActorId, actorId, type NodeId } from "../../wire/ids.ts";
import { countTraffic } from "../node/garbage.ts";
import { FIRST_INHERITED_FD } from "../process/record_socket.ts";
import { FileStorage } from "../storage/file_storage.ts";
import { PIECE_BYTES } from "../storage/storage.ts";
import type { ActorEvents, ActorExtras, ActorHost, Loan } from "./actor_host.ts";
import type { FromThread, PostedBytes, ThreadData } from "./actor_thread.ts";
import { describeExit } from "./heap_watch.ts";
import { SharedBlocks } from "./shared_blocks.ts";
import { watchBuffer, WATCHED_BYTES } from "./watched_buffer.ts";

/** Held by a thread of this process while it prints. */
export const OUTPUT_LOCK: SharedArrayBuffer = new SharedArrayBuffer(4);

const loadedBlobs = new Map<string, SharedArrayBuffer>();

/** With a limit, running out of heap ends a thread and not its whole process. */
export function threadHeapMb(): number {
  return Number(process.env.SKEIN_HEAP_MB) || 4096;
}

export function startThread(entry: URL, workerData: unknown, heapMb = threadHeapMb()): Worker {
  return new Worker(entry, { workerData, resourceLimits: { maxOldGenerationSizeMb: heapMb } });
}

/** Reads each blob once, from the first file that this process has inherited. */
export function sharedBlobs(blobs: ActorExtras["blobs"] = []): Record<string, SharedArrayBuffer> {
  for (const [name, { offset, length }] of blobs) {
    if (loadedBlobs.has(name)) continue;
    const buffer = new SharedArrayBuffer(length);
    new FileStorage(FIRST_INHERITED_FD).read(offset, plain(new Uint8Array(buffer)));
    loadedBlobs.set(name, buffer);
  }
  return Object.fromEntries(blobs.map(([name]) => [name, loadedBlobs.get(name)!]));
}

export interface ThreadHostOptions extends Pick<ThreadData, "oversubscription" | "isAlone"> {
  node: NodeId;
  /** The URL of the threads' entry point. */
  entry: string;
  /** The highest thread index that an actor may have. */
  capacity: number;
  heapMb?: number;
  /** Whether `end` stops a thread. Otherwise each exits by itself. */
  stopsThreads?: boolean;
}

/** Runs actors on threads of this process, and holds the main thread's end of their rings. */
export class ThreadHost<Setup> implements ActorHost<Setup> {
  private readonly rings: SharedArrayBuffer[];
  private readonly endpoint: RingEndpoint;
  private readonly threads = new Map<ActorId, Worker>();
  private readonly blocks = new SharedBlocks();

  /** `idleThread` gives a running thread that waits for its `ThreadData`, to use in place of a new one. */
  constructor(
    private readonly options: ThreadHostOptions,
    private readonly events: ActorEvents,
    private readonly idleThread?: () => Worker | undefined,
  ) {
    this.rings = allocateRings(options.capacity + 1);
    this.endpoint = new RingEndpoint(this.rings, actorId(options.node), Infinity);
    this.endpoint.open({ receive: events.frame, isWaiting: false });
  }

  deliver(frame: Frame): void {
    this.endpoint.send(frame);
  }

  end(id: ActorId): void {
    if (this.options.stopsThreads) this.threads.get(id)?.terminate();
  }

  start(id: ActorId, given: Setup, extras: ActorExtras = {}): void {
    const { prefix = "", blobs, isWatched, cwd } = extras;
    if (cwd !== undefined) process.chdir(cwd);
    const { rings, events, options: { entry, heapMb, ...options } } = this;
    const encoded = toBytes(given);
    const setup = new SharedArrayBuffer(encoded.length);
    new Uint8Array(setup).set(encoded);
    const shared = sharedBlobs(blobs);
    if (isWatched) shared.watched = new SharedArrayBuffer(WATCHED_BYTES);
    const outputLock = OUTPUT_LOCK;
    const data: ThreadData = { ...options, id, rings, outputLock, prefix, setup, shared };
    const idle = this.idleThread?.();
    idle?.postMessage(data);
    const thread = idle ?? startThread(new URL(entry), data, heapMb);
    this.threads.set(id, thread);
    let cause: string | undefined;
    thread.on("message", (message) => this.answer(id, thread, message));
    thread.on("error", (error) => cause = `its thread failed: ${messageOf(error)}`);
    thread.on("exit", (code) => {
      this.threads.delete(id);
      this.endpoint.drain(id);
      this.endpoint.forget(id);
      events.ended(id, cause ?? `its thread ${describeExit(code)}`);
    });
    if (isWatched) {
      thread.on("exit", watchBuffer(shared.watched, (batch) => events.stalled?.(id, batch)));
    }
  }

  private async answer(actor: ActorId, thread: Worker, message: FromThread): Promise<void> {
    let block: SharedArrayBuffer | undefined;
    if (message?.type === "block") {
      countTraffic(message.bytes);
      block = this.blocks.claim(message.context, message.count, message.bytes);
    } else if (message?.type === "ask") {
      await this.events.asked?.(actor, message.question, message.loans.map(loanOf));
    } else return;
    thread.postMessage({ id: message.id, block });
  }
}

function loanOf(posted: PostedBytes): Loan {
  const bytes = new Uint8Array(...posted);
  return {
    length: bytes.length,
    read: (offset) => Promise.resolve(bytes.subarray(offset, offset + PIECE_BYTES)),
    write: (source, offset) => Promise.resolve(bytes.set(source, offset)),
  };
}
