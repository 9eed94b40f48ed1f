/** The entry point of a thread that is a pool's master or worker. */
import { Thread } from "../runtime/thread.ts";
import { stackOf } from "../wire/errors.ts";
import { POOL_BUDGET_BYTES, type SeatReport } from "./protocol.ts";
import { type SeatSetup, takeSeat } from "./seat.ts";

const thread = new Thread<SeatSetup>(() => POOL_BUDGET_BYTES);
const report = (message: SeatReport): void => thread.report(message);

thread.open((error) => {
  report({ type: "crashed", message: stackOf(error) });
  thread.exit();
});
takeSeat(thread.actor, thread.setup, { now: () => performance.now(), report });
