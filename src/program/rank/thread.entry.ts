/** The entry point of a rank's thread. */
import { parentPort, workerData } from "node:worker_threads";
import { eagerBudgetBytes } from "../../wire/limits.ts";
import { importFromSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { type PostedBytes, withBytes } from "../checkpoints/cache.ts";
import { type RankThreadSetup, runRank } from "./run_rank.ts";
import { ActorThread } from "../../runtime/threads/actor_thread.ts";

const thread = new ActorThread<RankThreadSetup>(
  workerData,
  (setup) => eagerBudgetBytes(setup.ranks),
);
thread.useLanes(thread.setup.laneThresholdBytes!);
/** The calls of `expose` that wait for the node's answer. The node answers them in order. */
const exposing: (() => void)[] = [];
parentPort!.on("message", () => exposing.shift()!());

thread.open(runRank(thread.setup, {
  actor: thread.actor,
  report: (report) => thread.report(report),
  exit: () => thread.exit(true),
  expose: (context, array) =>
    new Promise((resolve) => {
      exposing.push(resolve);
      parentPort!.postMessage({ context, array });
    }),
  share: (request) => {
    const post = (bytes: Uint8Array): PostedBytes => [bytes.buffer, bytes.byteOffset, bytes.length];
    parentPort!.postMessage({ request: withBytes(request, post) });
  },
  importFile: importFromSnapshot,
}));
