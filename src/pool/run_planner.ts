import { Worker } from "node:worker_threads";
import { ownFile } from "../runtime/own_files.ts";
import type { Storage } from "../runtime/storage.ts";
import { messageOf } from "../wire/errors.ts";
import type { FromPlanner, Planned, PlannerData } from "./planner.ts";
import type { JobSpec } from "./protocol.ts";

const PIECE_BYTES = 4 * 1024 * 1024;

/** Evaluates the job on a thread, and stores its blobs. The thread's memory is then given back. */
export function runPlanner(module: string, spec: JobSpec, storage: Storage): Promise<Planned> {
  const { promise, resolve, reject } = Promise.withResolvers<Planned>();
  const workerData: PlannerData = {
    module,
    spec,
    piece: new SharedArrayBuffer(PIECE_BYTES),
    isWriting: new SharedArrayBuffer(4),
  };
  const isWriting = new Int32Array(workerData.isWriting);
  const planner = new Worker(ownFile("planner"), { workerData });
  const fail = (cause: string): void =>
    resolve({ type: "failed", message: `${spec.name} ${cause}`, exitCode: 1 });
  planner.on("error", (error) => fail(`threw ${messageOf(error)}`));
  planner.on("exit", () => fail("exited while it was being loaded"));
  planner.on("message", (message: FromPlanner) => {
    if (message.type !== "piece") {
      resolve(message);
      return void planner.terminate();
    }
    try {
      storage.write(message.offset, new Uint8Array(workerData.piece, 0, message.length));
      Atomics.store(isWriting, 0, 0);
      Atomics.notify(isWriting, 0);
    } catch (error) {
      reject(error);
    }
  });
  return promise;
}
