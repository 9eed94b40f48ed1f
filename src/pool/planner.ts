/** The entry point of the thread in which the starter evaluates a job, once. */
import { parentPort, workerData } from "node:worker_threads";
import { pack } from "../collectives/bundle.ts";
import { encode } from "../wire/codec.ts";
import { messageOf, show, stackOf } from "../wire/errors.ts";
import { type AnyJob, tasksOf } from "./job.ts";
import { fingerprint, usePortableMath } from "./math.ts";
import type { Blobs, JobFacts, JobSpec } from "./protocol.ts";
import { jobOf } from "./seat.ts";

export type Planned =
  | { type: "planned"; facts: JobFacts; blobs: Blobs }
  | { type: "failed"; message: string; exitCode: number };

const { module, spec } = workerData as { module: string; spec: JobSpec };

async function bytesFrom(job: AnyJob, key: "data" | "wasm"): Promise<Uint8Array | undefined> {
  const bytes: unknown = await job[key]?.(spec.args);
  if (job[key] === undefined) return undefined;
  if (!(bytes instanceof Uint8Array)) {
    throw new TypeError(`The job's "${key}" must give a Uint8Array, not ${show(bytes)}`);
  }
  if (key === "wasm") new WebAssembly.Module(bytes as Uint8Array<ArrayBuffer>);
  return new Uint8Array(bytes);
}

function packInputs(inputs: readonly unknown[]): Uint8Array {
  return pack(Array.from(inputs, (input, index) => {
    try {
      return { from: 0, to: 0, ...encode(input) };
    } catch (error) {
      throw new TypeError(`The input of task ${index} is unusable. ${messageOf(error)}`);
    }
  }));
}

async function plan(): Promise<Planned> {
  const exports = await import(module);
  let job: AnyJob;
  try {
    job = jobOf(exports, spec);
  } catch (error) {
    return { type: "failed", message: messageOf(error), exitCode: 2 };
  }
  const { math = "native" } = job;
  if (math === "portable") {
    // What the module computed as it loaded was computed with the engine's own functions.
    await usePortableMath();
    job = jobOf(await import(`${module}?portable`), spec);
  }
  const tasks = await tasksOf(job, spec.args);
  const isCount = typeof tasks === "number";
  const blobs = {
    inputs: isCount ? undefined : packInputs(tasks),
    data: await bytesFrom(job, "data"),
    wasm: await bytesFrom(job, "wasm"),
  };
  return {
    type: "planned",
    facts: { total: isCount ? tasks : tasks.length, math, fingerprint: fingerprint(math) },
    blobs,
  };
}

// Nothing else keeps the thread alive while it waits for an import.
const keepAlive = setInterval(() => {}, 2 ** 30);
plan()
  .catch((error): Planned => ({
    type: "failed",
    message: `${spec.name} threw ${stackOf(error)}`,
    exitCode: 1,
  }))
  .then((planned) => parentPort!.postMessage(planned))
  .finally(() => clearInterval(keepAlive));
