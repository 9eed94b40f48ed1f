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
      // Block instead of exiting. The node ends the process once it has read all that the rank
      // posted.
      exit: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0),
    }),
);
