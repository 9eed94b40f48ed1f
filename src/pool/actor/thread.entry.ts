/** The entry point of a thread that is a pool's master or worker. It may be started ahead of need. */
import { parentPort, workerData } from "node:worker_threads";
import { runActorThread } from "./run_on_thread.ts";

if (workerData === undefined || workerData === null) parentPort!.once("message", runActorThread);
else runActorThread(workerData);
