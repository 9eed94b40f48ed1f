/** Checks the options that say what a job's tasks are, and how they are run. */
import { locate } from "../../runtime/modules/module_resolution.ts";
import { shellWord } from "../../runtime/process/shell_word.ts";
import { readCompiled } from "../../wasm/module/compiled_file.ts";
import { checkDuration } from "../../runtime/process/supervision.ts";
import { checkVariables } from "../../runtime/process/variables.ts";
import { checkInteger, show } from "../../wire/errors.ts";
import {
  CHECKPOINT_INTERVAL_MS,
  MAX_RANKS_PER_NODE,
  MAX_RETRIES,
  TASK_TRIES,
} from "../../wire/limits.ts";
import type { PoolOptions } from "../api.ts";
import { readFilesOfJob, type Shipment } from "../commands/shipped_files.ts";
import type { CommandSpec, JobSpec } from "../protocol.ts";
import { isPythonFile } from "../python/interpreter.ts";

/** A smaller amount of memory was probably meant in another unit. */
const LEAST_MEMORY_BYTES = 1024 * 1024;

/** What `skein map` runs in place of a module. */
export interface CommandSubject extends CommandSpec {
  shipment: Shipment;
  /** Whether the program stays, and answers each task with a line. */
  isPersistent: boolean;
  /** How many tasks there are, if there is no input. */
  tasks?: number;
  isLines: boolean;
  /** Whether a study has one row if the input turns out to be empty. */
  isInputOptional?: boolean;
}

export interface Subject
  extends Partial<Pick<CommandSubject, "shipment" | "tasks" | "isLines" | "isInputOptional">> {
  /** The URL of the job's file. Missing if the tasks are commands. */
  module?: string;
  name: string;
  kind: Pick<JobSpec, "command" | "runner">;
}

/** What differs between a command, a Python job and a module. */
export function readSubject(
  subject: string | URL | CommandSubject,
  options: PoolOptions,
): Subject {
  if (typeof subject === "object" && subject !== null && "shipment" in subject) {
    const { shipment, tasks, isLines, isInputOptional, isPersistent, ...command } = subject;
    const kind = { command, ...isPersistent && { runner: "persistent" as const } };
    return { name: options.args![0], kind, shipment, tasks, isLines, isInputOptional };
  }
  const { files = [] } = options;
  if (!Array.isArray(files) || !files.every((path) => typeof path === "string" && path !== "")) {
    throw new TypeError(`"files" must be a list of paths, not ${show(files)}`);
  }
  const isPython = isPythonFile(subject);
  const located = locate(subject, { isChecked: !isPython });
  if (readCompiled(located.module) !== undefined) {
    const word = shellWord(located.name);
    const advice =
      `it is a compiled MPI program, and no job. Type: skein run ${word}. For tasks there is skein map`;
    throw new TypeError(`Cannot run ${JSON.stringify(located.name)}: ${advice}`);
  }
  return {
    ...located,
    kind: isPython ? { runner: "python" } : {},
    shipment: readFilesOfJob(files),
  };
}

export function checkMemory(name: string, bytes: number | undefined): number | undefined {
  if (bytes === undefined) return undefined;
  return checkInteger(`${name}, in bytes,`, bytes, LEAST_MEMORY_BYTES, Number.MAX_SAFE_INTEGER);
}

/** The part of a job's spec that says how its tasks are run. */
export function taskPolicy(
  options: PoolOptions,
  runsInWorker: boolean,
): Omit<JobSpec, "name" | "args" | "isOpen"> {
  const { taskTimeoutMs, retries = TASK_TRIES - 1, speculation = true, verify = 0 } = options;
  if (taskTimeoutMs !== undefined) checkDuration("The task timeout", taskTimeoutMs, 1);
  if (!(typeof verify === "number" && verify >= 0 && verify <= 1)) {
    throw new RangeError(`"verify" must be a share from 0 to 1, not ${show(verify)}`);
  }
  const cpus = checkInteger("A task's cpus", options.cpus ?? 1, 1, MAX_RANKS_PER_NODE - 1);
  const memoryBytes = checkMemory("A task's memory", options.memoryBytes);
  const env = checkVariables(options.env);
  return {
    ...cpus > 1 && { cpus },
    ...memoryBytes && { memoryBytes },
    ...env && { env },
    seed: checkInteger("The seed", options.seed ?? 0, 0, Number.MAX_SAFE_INTEGER),
    taskTimeoutMs,
    tries: 1 + checkInteger("The number of retries", retries, 0, MAX_RETRIES),
    // Another program may write to a file outside its folder, where a repeat on its host would meet it.
    speculation: !speculation ? "never" : runsInWorker ? "anywhere" : "elsewhere",
    verifiedShare: verify,
    checkpointIntervalMs: checkDuration(
      "The checkpoint interval",
      options.checkpointIntervalMs ?? CHECKPOINT_INTERVAL_MS,
      1,
    ),
    forwardsOutput: options.remoteOutput === true,
  };
}
