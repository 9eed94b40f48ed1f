/** The entry point of a master or worker in a sandbox, or in a browser's Web Worker. */
import { serveActor } from "../../runtime/sandbox/serve_actor.ts";
import { stackOf } from "../../wire/errors.ts";
import { type ActorReport, POOL_BUDGET_BYTES } from "../protocol.ts";
import { type ActorSetup, startActor } from "./start_actor.ts";

serveActor<ActorSetup>(() => POOL_BUDGET_BYTES, (actor, setup, blobs) => {
  const report = (report: ActorReport): void => actor.sendToNode({ type: "report", report });
  startActor(actor, setup, blobs, { now: () => performance.now(), report });
  // The node answers by ending this sandbox.
  return (error) => report({ type: "crashed", message: stackOf(error) });
});
