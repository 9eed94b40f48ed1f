/**
 * The entry point of a worker in a tab's Web Worker, which shares no memory with its node. It is
 * posted its setup with its blobs. After that, frames pass both ways as bytes.
 */
import { Actor } from "../../actors/actor.ts";
import { markJobThread } from "../../runtime/threads/job_thread.ts";
import type { Endpoint } from "../../transport/endpoint.ts";
import { stackOf } from "../../wire/errors.ts";
import { decodeFrames, encodeFrame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import { type ActorReport, type Blobs, POOL_BUDGET_BYTES } from "../protocol.ts";
import type { ActorSetup } from "./actor_setup.ts";
import { loadModule, startActor } from "./start_actor.ts";

export interface TabWorkerStart {
  id: ActorId;
  setup: ActorSetup;
  blobs: Blobs;
}

const endpoint: Endpoint = {
  send(frame) {
    // A copy, since posting a view would post all of the buffer behind it.
    (globalThis as unknown as Worker).postMessage(encodeFrame(frame).slice());
    return true;
  },
  poll() {},
  drain() {},
  forget() {},
  expect() {},
  flushed: () => Promise.resolve(),
};
let actor: Actor | undefined;

function start({ id, setup, blobs }: TabWorkerStart): void {
  actor = new Actor(id, endpoint, POOL_BUDGET_BYTES);
  const report = (report: ActorReport): void => actor!.sendToNode({ type: "report", report });
  // The node answers by ending this Web Worker.
  const crash = (error: unknown): void => report({ type: "crashed", message: stackOf(error) });
  addEventListener("error", (event) => crash(event.error));
  addEventListener("unhandledrejection", (event) => crash(event.reason));
  startActor(actor, setup, blobs, { now: () => performance.now(), report }, loadModule);
}

markJobThread();
addEventListener("message", (event) => {
  const { data } = event as MessageEvent;
  if (actor === undefined) return start(data);
  for (const frame of decodeFrames(data)) actor.receive(frame);
});
