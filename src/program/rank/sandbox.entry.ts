/** The entry point of a rank in a sandbox. */
import { serveActor } from "../../runtime/sandbox/serve_actor.ts";
import { eagerBudgetBytes } from "../../wire/limits.ts";
import { type RankThreadSetup, runRank } from "./run_rank.ts";

serveActor<RankThreadSetup>(
  ({ ranks }) => eagerBudgetBytes(ranks),
  (actor, setup) =>
    runRank(setup, {
      actor,
      report: (report) => actor.sendToNode({ type: "report", report }),
      // The rank only blocks. The node ends the process once it has all that was posted.
      exit: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0),
    }),
);
