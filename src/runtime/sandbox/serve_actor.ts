/**
 * The inside of a sandbox: a process without permissions, or a browser's Web Worker. It shares no
 * memory with its node. It is posted its blobs, if any, and then its setup. After that, frames pass
 * both ways as bytes.
 */
import { Actor } from "../../actors/actor.ts";
import type { Endpoint } from "../../transport/endpoint.ts";
import { fromBytes } from "../../wire/codec.ts";
import { decodeFrames, encodeFrame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import { exitWhenOutOfHeap } from "../threads/heap_watch.ts";
import { markJobThread } from "../threads/job_thread.ts";

export interface SandboxSetup<Setup> {
  id: ActorId;
  setup: Setup;
}

/**
 * Waits for the setup, makes the actor and calls `start`. That returns the handler for exceptions
 * which nothing else catches.
 */
export function serveActor<Setup>(
  budgetBytes: (setup: Setup) => number,
  start: (
    actor: Actor,
    setup: Setup,
    blobs: Record<string, Uint8Array>,
  ) => (error: unknown) => void,
): void {
  const { process } = globalThis;
  const threads = process?.getBuiltinModule("node:worker_threads");
  const parent = (threads?.parentPort ?? globalThis) as { postMessage(bytes: Uint8Array): void };
  const inbox = threads?.workerData ?? threads?.parentPort;
  const blobs: Record<string, Uint8Array> = {};
  let actor: Actor | undefined;

  const endpoint: Endpoint = {
    // A copy, since posting a view would post all of the buffer behind it.
    send: (frame) => (parent.postMessage(encodeFrame(frame).slice()), true),
    poll() {
      for (let next; (next = threads?.receiveMessageOnPort(inbox));) receive(next.message);
    },
    drain() {},
    forget() {},
    expect() {},
    flushed: () => Promise.resolve(),
  };

  function receive(posted: ArrayBuffer | Record<string, ArrayBuffer>): void {
    if (!(posted instanceof ArrayBuffer)) {
      for (const [name, buffer] of Object.entries(posted)) blobs[name] = new Uint8Array(buffer);
    } else if (actor !== undefined) {
      for (const frame of decodeFrames(new Uint8Array(posted))) actor.receive(frame);
    } else {
      const { id, setup } = fromBytes(new Uint8Array(posted)) as SandboxSetup<Setup>;
      const fail = start(actor = new Actor(id, endpoint, budgetBytes(setup)), setup, blobs);
      if (inbox) return void process.on("uncaughtException", fail).on("unhandledRejection", fail);
      addEventListener("error", (event) => fail(event.error));
      addEventListener("unhandledrejection", (event) => fail(event.reason));
    }
  }

  markJobThread();
  if (!inbox) return addEventListener("message", (event) => receive((event as MessageEvent).data));
  exitWhenOutOfHeap();
  inbox.on("message", receive);
}
