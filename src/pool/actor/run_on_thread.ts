import { Thread, type ThreadData } from "../../runtime/threads/actor_thread.ts";
import { plain } from "../../transport/native.ts";
import { stackOf } from "../../wire/errors.ts";
import { POOL_BUDGET_BYTES, type SeatReport } from "../protocol.ts";
import { type SeatSetup, takeSeat } from "./start_actor.ts";

const MAX_COPIED_BYTES = 64 * 1024 * 1024;

/** Makes this thread a pool's master or worker. */
export function runActorThread(data: ThreadData): void {
  const thread = new Thread<SeatSetup>(data, () => POOL_BUDGET_BYTES);
  const report = (message: SeatReport): void => thread.report(message);

  thread.open((error) => {
    report({ type: "crashed", message: stackOf(error) });
    thread.exit();
  });
  // Some APIs, such as `crypto.subtle`, refuse an array that they can see is shared. Where that
  // cannot be hidden, as on Node.js, a small blob is copied.
  const blobs = Object.fromEntries(
    Object.entries(thread.shared).map(([name, buffer]) => {
      const bytes = plain(new Uint8Array(buffer));
      return [
        name,
        bytes.buffer === buffer && bytes.length <= MAX_COPIED_BYTES ? bytes.slice() : bytes,
      ];
    }),
  );
  takeSeat(thread.actor, thread.setup, blobs, { now: () => performance.now(), report });
}
