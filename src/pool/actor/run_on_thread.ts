import { ActorThread, type ThreadData } from "../../runtime/threads/actor_thread.ts";
import { importFromSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { countTraffic } from "../../runtime/node/garbage.ts";
import { setVariables } from "../../runtime/process/variables.ts";
import { plain } from "../../transport/native.ts";
import { stackOf } from "../../wire/errors.ts";
import { type ActorReport, POOL_BUDGET_BYTES } from "../protocol.ts";
import { taskVariables } from "../resources/variables.ts";
import type { ActorSetup } from "./actor_setup.ts";
import { loadModule, startActor } from "./start_actor.ts";

const MAX_COPIED_BYTES = 64 * 1024 * 1024;

/** Makes this thread a pool's master or worker. */
export function runActorThread(data: ThreadData): void {
  const thread = new ActorThread<ActorSetup>(data, () => POOL_BUDGET_BYTES);
  const report = (message: ActorReport): void => {
    if (message.type === "piece") countTraffic(message.bytes.length);
    thread.report(message);
  };

  thread.open((error) => {
    report({ type: "crashed", message: stackOf(error) });
    thread.exit();
  });
  setVariables(taskVariables(thread.setup.spec));
  const { watched, ...shared } = thread.shared;
  // Some APIs, such as `crypto.subtle`, refuse an array that they can see is shared. Where that
  // cannot be hidden, as on Node.js, a small blob is copied.
  const blobs = Object.fromEntries(
    Object.entries(shared).map(([name, buffer]) => {
      const bytes = plain(new Uint8Array(buffer));
      return [
        name,
        bytes.buffer === buffer && bytes.length <= MAX_COPIED_BYTES ? bytes.slice() : bytes,
      ];
    }),
  );
  startActor(
    thread.actor,
    thread.setup,
    { ...blobs, watched: watched && new Uint8Array(watched) },
    { now: () => performance.now(), report },
    (setup, blobs) => loadModule(setup, blobs, importFromSnapshot),
  );
}
