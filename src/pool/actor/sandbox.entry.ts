/**
 * The entry point of a master or worker that shares no memory with its node: in a sandbox, or in
 * a browser's Web Worker. It is posted its blobs and its setup, and then frames pass both ways as
 * bytes.
 */
import { Actor } from "../../actors/actor.ts";
import { exitWhenOutOfHeap } from "../../runtime/threads/heap_watch.ts";
import { markJobThread } from "../../runtime/threads/job_thread.ts";
import { messageEndpoint, type SandboxSetup } from "../../runtime/sandbox/message_port.ts";
import { fromBytes } from "../../wire/codec.ts";
import { stackOf } from "../../wire/errors.ts";
import { decodeFrames } from "../../wire/frame.ts";
import { type ActorReport, type BlobName, type Blobs, POOL_BUDGET_BYTES } from "../protocol.ts";
import { type ActorSetup, startActor } from "./start_actor.ts";

const { process } = globalThis;
const { parentPort, workerData: inbox } = process?.getBuiltinModule("node:worker_threads") ?? {};
const channel = (parentPort ?? globalThis) as unknown as { postMessage(bytes: Uint8Array): void };

let actor: Actor | undefined;
const blobs: Blobs = {};

function report(report: ActorReport): void {
  actor!.sendToNode({ type: "report", report });
}

function receive(posted: ArrayBuffer | Record<BlobName, ArrayBuffer>): void {
  if (!(posted instanceof ArrayBuffer)) {
    for (const [name, buffer] of Object.entries(posted)) {
      blobs[name as BlobName] = new Uint8Array(buffer);
    }
    return;
  }
  const bytes = new Uint8Array(posted);
  if (actor !== undefined) return decodeFrames(bytes).forEach((frame) => actor!.receive(frame));
  const { id, setup } = fromBytes(bytes) as SandboxSetup<ActorSetup>;
  actor = new Actor(id, messageEndpoint(channel), POOL_BUDGET_BYTES);
  startActor(actor, setup, blobs, { now: () => performance.now(), report });
}

/** The node answers by ending this guest. */
function crash(error: unknown): void {
  if (actor === undefined) throw error;
  report({ type: "crashed", message: stackOf(error) });
}

if (parentPort) {
  markJobThread();
  exitWhenOutOfHeap();
  (inbox ?? parentPort).on("message", receive);
  process.on("uncaughtException", crash).on("unhandledRejection", crash);
} else {
  addEventListener("message", (event) => receive((event as MessageEvent).data));
  addEventListener("error", (event) => crash(event.error));
  addEventListener("unhandledrejection", (event) => crash(event.reason));
}
