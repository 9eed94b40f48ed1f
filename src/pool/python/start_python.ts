/** Starts Python with Skein's runner, and has it import the job. */
import { variable } from "../../runtime/process/variables.ts";
import { messageOf, orUndefined } from "../../wire/errors.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { CommandError, startProgram } from "../commands/start_program.ts";
import { type Message, WorkerProcess } from "../persistent/worker_process.ts";
import type { JobSpec } from "../protocol.ts";
import { taskVariables } from "../resources/variables.ts";
import { ForeignError, HostLacks } from "../thrown.ts";

// This file is also bundled for browsers, which never load it, and so it cannot import this.
const fs = globalThis.process?.getBuiltinModule("node:fs");

const CRASH_LETTERS = 2000;

/** The first line that the runner reads. skein_runner.py has the same fields. */
export interface PythonSetup {
  /** The job's file, as the job and its tracebacks see it. */
  path: string;
  /** The folder that has the job's modules as they were at the start, if that is another. */
  frozen?: string;
  /** Where the runner writes the traceback of a crash. */
  crashFile?: string;
  usesNumpy?: boolean;
  /** Present if it is to describe the job and end. It says whether the job's `tasks` are wanted. */
  wantsTasks?: boolean;
}

/** Resolves to the process and its first answer, which may be an error. */
export async function startPython(
  { interpreter, runner }: NonNullable<ActorSetup["python"]>,
  spec: JobSpec,
  setup: PythonSetup,
  cwd: string,
  children?: TaskChildren,
): Promise<[WorkerProcess, Message]> {
  // Without a fixed seed for hashes, a set of strings has another order in each process.
  const PYTHONHASHSEED = variable("PYTHONHASHSEED") ?? "0";
  const child = await startProgram([interpreter, runner], {
    cwd,
    env: { PYTHONHASHSEED, ...taskVariables(spec) },
    // What a task prints is written before its answer is, so the end of the job cannot cut it off.
    sharesOutput: true,
    descriptors: ["pipe"],
  }).catch((error) => {
    if (!(error instanceof CommandError)) throw error;
    throw new HostLacks(`${messageOf(error).replace("C", "it c")}. Name a Python with --python`);
  });
  const lastWords = (): Promise<string> => {
    const trace = orUndefined(() => fs.readFileSync(setup.crashFile!, "utf8").trim());
    return Promise.resolve(trace ? `\n${ownLines(trace, runner).slice(0, CRASH_LETTERS)}` : "");
  };
  const socket = child.socket!;
  const process = new WorkerProcess(
    { name: "Python", child, input: socket, output: socket, isExtended: true, lastWords },
    children,
  );
  const { args, seed, study, commonRandom, checkpointIntervalMs } = spec;
  const job = { args, seed, isStudy: study !== undefined, commonRandom, checkpointIntervalMs };
  process.send([`${JSON.stringify({ ...setup, ...job })}\n`], 1);
  return [process, await process.next()];
}

/** Leaves out the runner's frames, and the list of all compiled modules. */
function ownLines(trace: string, runner: string): string {
  const isOwn = (line: string): boolean =>
    line !== "" && !line.includes(runner) && !line.startsWith("Extension modules");
  return trace.split("\n").filter(isOwn).join("\n");
}

export function errorOf({ name, error, traceback }: Message): ForeignError {
  return new ForeignError(String(name), String(error), String(traceback));
}

/** Names a package that an import has not found, for after "This host cannot run it:". */
export function lacking({ lacks, python }: Message): string {
  return `its Python, ${python}, lacks the package ${lacks}. Install it, or name another Python with --python`;
}
