/** The entry point of a rank's thread. */
import { parentPort, workerData } from "node:worker_threads";
import { eagerBudgetBytes } from "../../wire/limits.ts";
import { importFromSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { type PostedBytes, withBytes } from "../checkpoints/cache.ts";
import { type RankThreadSetup, runRank } from "./run_rank.ts";
import { rehearseRecovery } from "./rehearsal.ts";
import { rehearseRegularly } from "../../runtime/node/rehearsal_timer.ts";
import { ActorThread } from "../../runtime/threads/actor_thread.ts";

const thread = new ActorThread<RankThreadSetup>(
  workerData,
  (setup) => eagerBudgetBytes(setup.ranks),
);
thread.useLanes(thread.setup.laneThresholdBytes!);
/** The questions that wait for the node's answer. The node answers them in order. */
const asking: ((answer: never) => void)[] = [];
parentPort!.on("message", (answer) => asking.shift()!(answer as never));

function ask<T>(question: object): Promise<T> {
  parentPort!.postMessage(question);
  return new Promise((resolve) => asking.push(resolve));
}

thread.share((context, count, bytes) => ask({ context, block: { count, bytes } }));

rehearseRegularly(rehearseRecovery);

thread.open(runRank(thread.setup, {
  actor: thread.actor,
  report: (report) => thread.report(report),
  exit: () => thread.exit(true),
  expose: (context, array) => ask({ context, array }),
  share: (request) => {
    const post = (bytes: Uint8Array): PostedBytes => [bytes.buffer, bytes.byteOffset, bytes.length];
    parentPort!.postMessage({ request: withBytes(request, post) });
  },
  importFile: importFromSnapshot,
}));
