import { serveActor } from "../../runtime/sandbox/serve_actor.ts";
import { stackOf } from "../../wire/errors.ts";
import { type ActorReport, POOL_BUDGET_BYTES } from "../protocol.ts";
import { type ActorSetup, type ImportFile, jobLoader, startActor } from "./start_actor.ts";

/** Makes this sandbox, or this Web Worker, a pool's master or worker. */
export function runActorSandbox(importFile?: ImportFile): void {
  serveActor<ActorSetup>(() => POOL_BUDGET_BYTES, (actor, setup, blobs) => {
    const report = (report: ActorReport): void => actor.sendToNode({ type: "report", report });
    startActor(
      actor,
      setup,
      blobs,
      { now: () => performance.now(), report },
      jobLoader(importFile),
    );
    // The node answers by ending this sandbox.
    return (error) => report({ type: "crashed", message: stackOf(error) });
  });
}
