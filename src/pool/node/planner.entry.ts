/**
 * The entry point of the thread in which the starter evaluates a job, once. If none of the job's
 * functions had to be called, the thread is reused for the first actor, which saves starting one.
 */
import { parentPort, workerData } from "node:worker_threads";
import { PART_HEADER_BYTES, writePartHeader } from "../../collectives/bundle.ts";
import type { Extent } from "../../runtime/storage/storage.ts";
import { markJobThread } from "../../runtime/threads/job_thread.ts";
import { captureOutput } from "../../runtime/threads/output_capture.ts";
import { viewOf } from "../../wire/bytes.ts";
import { encode, type Payload } from "../../wire/codec.ts";
import { JobFailedError, messageOf, show, stackOf } from "../../wire/errors.ts";
import { MAX_BLOB_BYTES, MAX_COLLECTED_TASKS } from "../../wire/limits.ts";
import { runActorThread } from "../actor/run_on_thread.ts";
import { type AnyJob, jobOf, tasksOf } from "../job.ts";
import { fingerprint, usePortableMath } from "../math/math.ts";
import type { Planned, PlanRequest } from "../protocol.ts";

export interface PlannerData extends PlanRequest {
  /** Blobs leave through here, a piece at a time, since only the main thread can write the file. */
  piece: SharedArrayBuffer;
  outputLock: SharedArrayBuffer;
  /** One word, which is 1 from when a piece is announced until it has been written. */
  isWriting: SharedArrayBuffer;
}

export type FromPlanner = Planned & { isReusable: boolean } | { type: "piece" } & Extent;

const { module, spec, isCompared, ...shared } = workerData as PlannerData;
const piece = new Uint8Array(shared.piece);
const isWriting = new Int32Array(shared.isWriting);
let [flushed, filled] = [0, 0];
/** Whether the module is as an actor would find it: none of its functions has been called. */
let isReusable = false;

function flush(): void {
  if (filled === 0) return;
  Atomics.store(isWriting, 0, 1);
  parentPort!.postMessage({ type: "piece", offset: flushed, length: filled } satisfies FromPlanner);
  Atomics.wait(isWriting, 0, 1);
  [flushed, filled] = [flushed + filled, 0];
}

function write(bytes: Uint8Array): void {
  while (filled + bytes.length > piece.length) {
    const fitting = piece.length - filled;
    piece.set(bytes.subarray(0, fitting), filled);
    filled += fitting;
    flush();
    bytes = bytes.subarray(fitting);
  }
  piece.set(bytes, filled);
  filled += bytes.length;
}

function checkSize(key: string, length: number): void {
  if (length <= MAX_BLOB_BYTES) return;
  throw new JobFailedError(
    `The job's "${key}" is too large: it has ${length} bytes or more, and the limit is ${MAX_BLOB_BYTES}`,
    2,
  );
}

async function writeBytes(job: AnyJob, key: "data" | "wasm"): Promise<Extent> {
  const bytes: unknown = await job[key]!(spec.args);
  if (!(bytes instanceof Uint8Array)) {
    throw new TypeError(`The job's "${key}" must give a Uint8Array, not ${show(bytes)}`);
  }
  checkSize(key, bytes.length);
  if (key === "wasm") new WebAssembly.Module(bytes as Uint8Array<ArrayBuffer>);
  const offset = flushed + filled;
  write(bytes);
  return { offset, length: bytes.length };
}

/** Writes a bundle with a part for each input. */
function writeInputs(inputs: readonly unknown[]): Extent {
  const offset = flushed + filled;
  const header = new Uint8Array(PART_HEADER_BYTES);
  const view = viewOf(header);
  for (let index = 0; index < inputs.length; index++) {
    let payload: Payload;
    try {
      payload = encode(inputs[index]);
    } catch (error) {
      throw new TypeError(`The input of task ${index} is unusable. ${messageOf(error)}`);
    }
    writePartHeader(view, 0, { from: 0, to: 0, format: payload.format, bytes: payload.bytes });
    write(header);
    write(payload.bytes);
    checkSize("tasks", flushed + filled - offset);
  }
  return { offset, length: flushed + filled - offset };
}

async function plan(): Promise<Planned> {
  const exports = await import(module);
  let job: AnyJob;
  try {
    job = jobOf(exports, spec);
  } catch (error) {
    throw new JobFailedError(messageOf(error), 2);
  }
  const { math = "native" } = job;
  if (math === "portable") {
    // Load the module again, since its top-level code has run with the engine's own `Math`.
    await usePortableMath();
    job = jobOf(await import(`${module}?portable`), spec);
  }
  const tasks = await tasksOf(job, spec.args);
  const total = typeof tasks === "number" ? tasks : tasks.length;
  if (job.reduce === undefined && job.until === undefined && total > MAX_COLLECTED_TASKS) {
    throw new JobFailedError(
      `The job has ${total} tasks, and an array of results holds at most ${MAX_COLLECTED_TASKS}. Give it a "reduce"`,
      2,
    );
  }
  const blobs: (Planned & { type: "planned" })["blobs"] = {};
  if (typeof tasks !== "number") blobs.inputs = writeInputs(tasks);
  if (job.data !== undefined) blobs.data = await writeBytes(job, "data");
  if (job.wasm !== undefined) blobs.wasm = await writeBytes(job, "wasm");
  flush();
  isReusable = math !== "portable" && typeof job.tasks === "number" && !job.data && !job.wasm;
  const isLogged = job.reduce === undefined && job.until === undefined && !spec.isOpen;
  return {
    type: "planned",
    facts: { total, isLogged, math, fingerprint: isCompared ? fingerprint(math) : "" },
    blobs,
  };
}

markJobThread();
const flushOutput = captureOutput(shared.outputLock, "");
// Nothing else keeps the thread alive while it waits for an import.
setInterval(() => {}, 2 ** 30);
plan()
  .catch((error): Planned =>
    error instanceof JobFailedError
      ? { type: "failed", message: error.message, exitCode: error.exitCode }
      : { type: "failed", message: `${spec.name} threw ${stackOf(error)}`, exitCode: 1 }
  )
  .then((planned) => {
    flushOutput();
    parentPort!.postMessage({ ...planned, isReusable } satisfies FromPlanner);
  });
parentPort!.once("message", runActorThread);
