import { describeExit } from "../../runtime/threads/heap_watch.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { OUTPUT_LOCK, startThread } from "../../runtime/threads/thread_host.ts";
import { messageOf } from "../../wire/errors.ts";
import { addIdleThread } from "./idle_threads.ts";
import type { Planned, PlanRequest } from "../protocol.ts";
import type { FromPlanner, PlannerData } from "./planner.entry.ts";

const PIECE_BYTES = 4 * 1024 * 1024;

/** Evaluates the job on a thread, and stores its blobs. */
export function runPlanner(request: PlanRequest, storage: Storage): Promise<Planned> {
  const { promise, resolve, reject } = Promise.withResolvers<Planned>();
  const data: PlannerData = {
    ...request,
    outputLock: OUTPUT_LOCK,
    piece: new SharedArrayBuffer(PIECE_BYTES),
    isWriting: new SharedArrayBuffer(4),
  };
  const isWriting = new Int32Array(data.isWriting);
  const planner = startThread(ownFile("planner"), data);
  const fail = (cause: string): void => {
    resolve({ type: "failed", message: `${request.spec.name} ${cause}`, exitCode: 1 });
  };
  planner.on("error", (error) => fail(`threw ${messageOf(error)}`));
  planner.on("exit", (status) => fail(`${describeExit(status)} while it was being loaded`));
  planner.on("message", (message: FromPlanner) => {
    if (message.type !== "piece") {
      resolve(message);
      if (message.isReusable) addIdleThread(planner);
      else planner.terminate();
      return;
    }
    try {
      storage.write(message.offset, new Uint8Array(data.piece, 0, message.length));
      Atomics.store(isWriting, 0, 0);
      Atomics.notify(isWriting, 0);
    } catch (error) {
      reject(error);
    }
  });
  return promise;
}
