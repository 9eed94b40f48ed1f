/** In the starter's first node: imports a `.py` job once, to check it and to find its tasks and modules. */
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import type { Storage } from "../../runtime/storage/storage.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_COLLECTED_TASKS } from "../../wire/limits.ts";
import { BlobWriter } from "../blobs/blob_writer.ts";
import type { Message } from "../persistent/worker_process.ts";
import type { BlobExtents, Planned, PlanRequest } from "../protocol.ts";
import { HostLacks } from "../thrown.ts";
import { pythonWithRunner } from "./interpreter.ts";
import { unpack } from "./packed_values.ts";
import { errorOf, lacking, startPython } from "./start_python.ts";

const PIECE_BYTES = 1024 * 1024;

/** What skein_runner.py says of a job. */
interface Description {
  /** The number of tasks. For a list, `lengths` divides the attachment into its packed items. */
  count: number | null;
  lengths: number[] | null;
  skipsFailures: boolean;
  modules: string[];
  packages: string[];
  numpy: string | null;
}

export async function planPython(request: PlanRequest, storage: Storage): Promise<Planned> {
  const { module, spec, hasInput, python } = request;
  const path = fileURLToPath(module);
  const refuse = (cause: string, exitCode = 2): Planned => (
    { type: "failed", message: `Cannot run ${spec.name}: ${cause}`, exitCode }
  );
  try {
    const setup = { path, wantsTasks: !hasInput && !spec.isOpen };
    const [child, answer] = await startPython(
      pythonWithRunner(python!),
      spec,
      setup,
      process.cwd(),
    );
    child.end("has described the job");
    if (!("error" in answer)) return planOf(answer, request, storage);
    if (answer.lacks) return refuse(lacking(answer).replace("its Python,", "the Python here,"));
    if (answer.name === "NotAJob") return refuse(String(answer.error));
    return { type: "failed", message: `${spec.name} threw ${errorOf(answer).stack}`, exitCode: 1 };
  } catch (error) {
    if (error instanceof JobFailedError) return refuse(error.message, error.exitCode);
    if (error instanceof HostLacks) return refuse(error.message.replace(/^it /, ""));
    return refuse(`while it was being imported, ${messageOf(error)}`, 1);
  }
}

function planOf({ value, bytes }: Message, request: PlanRequest, storage: Storage): Planned {
  const { module, spec: { study, isOpen }, hasInput } = request;
  const { count, lengths, skipsFailures, modules, packages, numpy } = value as Description;
  const total = hasInput || isOpen ? 0 : count ?? (study && 1);
  if (total === undefined) {
    throw new JobFailedError(
      `it has no "tasks". Set that to a count or a list, or give --input, --grid or --repeat`,
      2,
    );
  }
  if (total > MAX_COLLECTED_TASKS) {
    throw new JobFailedError(
      `it has ${total} tasks, and the limit is ${MAX_COLLECTED_TASKS}. For their means, use --repeat`,
      2,
    );
  }
  const folder = dirname(fileURLToPath(module));
  return {
    type: "planned",
    facts: {
      total,
      isCollected: !isOpen,
      isLogged: !isOpen,
      isStreamed: false,
      skipsFailures,
      math: "any",
      fingerprint: "",
      python: { modules, packages, ...numpy !== null && { numpy } },
    },
    blobs: lengths === null ? {} : writeInputs(lengths, bytes, storage),
    modules: modules.map((path) => (
      { path, bytes: new Uint8Array(readFileSync(join(folder, path))), isExecutable: false }
    )),
  };
}

/** The items stay as Python packed them, so that a task gets its tuple, its 1.0 or its array as it was. */
function writeInputs(
  lengths: number[],
  bytes: Uint8Array | undefined,
  storage: Storage,
): BlobExtents {
  const piece = new Uint8Array(PIECE_BYTES);
  const writer = new BlobWriter(
    piece,
    ({ offset, length }) => storage.write(offset, piece.subarray(0, length)),
  );
  writer.beginParts("tasks");
  let offset = 0;
  for (const [index, length] of lengths.entries()) {
    const item = bytes!.subarray(offset, offset += length);
    try {
      unpack(item);
    } catch (error) {
      throw new JobFailedError(`tasks[${index}] cannot be an input. ${messageOf(error)}`, 2);
    }
    writer.addInput(item);
  }
  return { inputs: writer.endParts() };
}
