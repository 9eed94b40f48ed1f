/** The entry point of a rank's thread, in a node or in its sandbox. */
import { workerData } from "node:worker_threads";
import { eagerBudgetBytes } from "../wire/limits.ts";
import { type RankThreadSetup, runRank } from "../program/rank/run_rank.ts";
import { rehearseRecovery } from "../program/rank/rehearsal.ts";
import { rehearseRegularly } from "../runtime/node/rehearsal_timer.ts";
import { setVariables } from "../runtime/process/variables.ts";
import { ActorThread } from "../runtime/threads/actor_thread.ts";

const thread = new ActorThread<RankThreadSetup>(
  workerData,
  (setup) => eagerBudgetBytes(setup.ranks),
);
setVariables(thread.setup.env);
if (!thread.setup.isSandboxed) thread.useLanes(thread.setup.laneThresholdBytes!);
thread.shareBlocks();
rehearseRegularly(rehearseRecovery);
thread.open(runRank(thread, () => import("../recovery/compiled/compiled_on_thread.ts")));
