/**
 * The entry point of the thread in which the starter evaluates a job, once. If none of the job's
 * functions had to be called, the thread is reused for the first actor, which saves starting one.
 */
import { readFileSync } from "node:fs";
import { parentPort, workerData } from "node:worker_threads";

import type { Extent } from "../../runtime/storage/storage.ts";
import { importFromSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { setVariables } from "../../runtime/process/variables.ts";
import { markJobThread } from "../../runtime/threads/job_thread.ts";
import { captureOutput } from "../../runtime/threads/output_capture.ts";

import { JobFailedError, messageOf, orUndefined, show, stackOf } from "../../wire/errors.ts";
import { MAX_COLLECTED_TASKS } from "../../wire/limits.ts";
import { runActorThread } from "../actor/run_on_thread.ts";
import { BlobWriter } from "../blobs/blob_writer.ts";
import { type AnyJob, jobOf, tasksOf } from "../job.ts";
import { fingerprint, useMath } from "../math/math.ts";
import type { BlobExtents, Planned, PlanRequest } from "../protocol.ts";
import { taskVariables } from "../resources/variables.ts";

export interface PlannerData extends PlanRequest {
  /** Blobs leave through here, a piece at a time, since only the main thread can write the file. */
  piece: SharedArrayBuffer;
  outputLock: SharedArrayBuffer;
  /** One word, which is 1 from when a piece is announced until it has been written. */
  isWriting: SharedArrayBuffer;
}

export type FromPlanner = Planned & { isReusable: boolean } | { type: "piece" } & Extent;

const { module, codeSnapshot, spec, isCompared, hasInput, ...shared } = workerData as PlannerData;

const isWriting = new Int32Array(shared.isWriting);

/** Whether the module is as an actor would find it: none of its functions has been called. */
let isReusable = false;

const writer = new BlobWriter(new Uint8Array(shared.piece), (extent) => {
  Atomics.store(isWriting, 0, 1);
  parentPort!.postMessage({ type: "piece", ...extent } satisfies FromPlanner);
  // The wake-up for the piece before may come only now, so the word alone says when to go on.
  while (Atomics.load(isWriting, 0) === 1) Atomics.wait(isWriting, 0, 1);
});

async function writeBytes(job: AnyJob, key: "data" | "wasm"): Promise<Extent> {
  const bytes: unknown = await job[key]!(spec.args);
  if (!(bytes instanceof Uint8Array)) {
    throw new TypeError(`The job's "${key}" must give a Uint8Array, not ${show(bytes)}`);
  }
  const extent = writer.blob(key, bytes);
  if (key === "wasm") new WebAssembly.Module(bytes as Uint8Array<ArrayBuffer>);
  return extent;
}

/** A guess from the module's text. If it is right, it saves loading the module twice, and a thread. */
function seemsFast(): boolean {
  const text = orUndefined(() => readFileSync(new URL(module), "utf8")) ?? "";
  return /\bmath\s*[:=]\s*["']fast["']/.test(text);
}

async function plan(): Promise<Planned> {
  if (seemsFast()) await useMath("fast");
  const { exports } = await importFromSnapshot<Record<string, unknown>>(module, codeSnapshot);
  let job: AnyJob;
  try {
    job = jobOf(exports, spec);
  } catch (error) {
    throw new JobFailedError(messageOf(error), 2);
  }
  const { math = "native" } = job;
  // If the module's top-level code has run with another `Math` than the job's, it is loaded again.
  const isReloaded = await useMath(math);
  if (isReloaded) job = jobOf(await import(`${module}?again`), spec);
  // The supervisor reads an input file, and counts its rows.
  const tasks = hasInput ? 0 : await tasksOf(job, spec);
  const total = typeof tasks === "number" ? tasks : tasks.length;
  const folds = job.reduce !== undefined || job.until !== undefined;
  if (!folds && total > MAX_COLLECTED_TASKS) {
    throw new JobFailedError(
      `The job has ${total} tasks, and an array of results holds at most ${MAX_COLLECTED_TASKS}. Give it a "reduce"`,
      2,
    );
  }
  const blobs: BlobExtents = {};
  if (typeof tasks !== "number") {
    writer.beginParts("tasks");
    for (const input of tasks) writer.addInput(input);
    blobs.inputs = writer.endParts();
  }
  if (job.data !== undefined) blobs.data = await writeBytes(job, "data");
  if (job.wasm !== undefined) blobs.wasm = await writeBytes(job, "wasm");
  isReusable = !isReloaded && (hasInput || typeof (job.tasks ?? 0) === "number") && !job.data &&
    !job.wasm;
  const isCollected = spec.study !== undefined || (!folds && !spec.isOpen);
  return {
    type: "planned",
    facts: {
      total,
      isCollected,
      isLogged: isCollected,
      isStreamed: false,
      skipsFailures: job.onError === "skip",
      math,
      fingerprint: isCompared ? fingerprint(math) : "",
    },
    blobs,
    ...spec.study && folds && {
      notice: `the job's "reduce" and "until" are not used, since each row's repeats are averaged`,
    },
  };
}

markJobThread();
setVariables(taskVariables(spec));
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
