/** The entry point of a rank in a sandbox. It is posted its setup, and then frames as bytes. */
import { Actor } from "../../actors/actor.ts";
import { fromBytes } from "../../wire/codec.ts";
import { decodeFrames } from "../../wire/frame.ts";
import { eagerBudgetBytes } from "../../wire/limits.ts";
import { exitWhenOutOfHeap } from "../../runtime/threads/heap_watch.ts";
import { type RankThreadSetup, runRank } from "./run_rank.ts";
import { messageEndpoint, type SandboxSetup } from "../../runtime/sandbox/message_port.ts";

const { process } = globalThis;
const { parentPort, workerData: inbox, receiveMessageOnPort } = process.getBuiltinModule(
  "node:worker_threads",
);
let actor: Actor | undefined;

function poll(): void {
  for (let posted; (posted = receiveMessageOnPort(inbox));) receive(posted.message);
}

function receive(buffer: ArrayBuffer): void {
  const bytes = new Uint8Array(buffer);
  if (actor !== undefined) return decodeFrames(bytes).forEach((frame) => actor!.receive(frame));
  const { id, setup } = fromBytes(bytes) as SandboxSetup<RankThreadSetup>;
  actor = new Actor(id, { ...messageEndpoint(parentPort!), poll }, eagerBudgetBytes(setup.ranks));
  const fail = runRank(setup, {
    actor,
    report: (report) => actor!.sendToNode({ type: "report", report }),
    // The node ends the process, once it has all that was posted.
    exit: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0),
  });
  process.on("uncaughtException", fail).on("unhandledRejection", fail);
}

exitWhenOutOfHeap();
inbox.on("message", receive);
