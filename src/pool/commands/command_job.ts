/** The job of `skein map`, whose tasks are commands. */
import { concat } from "../../wire/bytes.ts";
import { fromBytes } from "../../wire/codec.ts";
import { messageOf, show } from "../../wire/errors.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import type { TaskChildren } from "../children/task_children.ts";
import type { AnyJob } from "../job.ts";
import type { JobSpec } from "../protocol.ts";
import type { CommandResult, TaskFile } from "./command_result.ts";
import { ScratchFolder } from "./scratch_folder.ts";
import { fillIn } from "./template.ts";

/** A try of a command has failed. It has no stack, since the cause is not in JavaScript. */
export class CommandError extends Error {
  override name = "CommandError";
  override stack = "";
}

/** How much of the end of its standard error a failure shows. */
const TAIL_BYTES = 2000;
/** If a command has exited and its output is still open after this, what it left running is killed. */
const LINGER_MS = 100;
const MAX_LINGER_MS = 10_000;
/** A signal to the whole process group reaches a command just before its worker hears of it. */
const SIGNAL_RACE_MS = 1000;
/** A program that has just been written is busy while another thread's new child holds it open. */
const BUSY_TRIES = 20;

const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

export function commandJob(
  { args, seed, command }: JobSpec,
  folder: string,
  data: Uint8Array | undefined,
  children: TaskChildren,
): AnyJob {
  const { collect, parsesJson, appendsInput } = command!;
  const scratch = new ScratchFolder(folder, data ? fromBytes(data) as TaskFile[] : []);
  const env = { ...globalThis.process.env };
  return {
    async run(input, { index, signal }): Promise<CommandResult> {
      const words = fillIn(args, { input, index, seed }, appendsInput);
      scratch.prepare();
      try {
        const options = { cwd: scratch.path, env: { ...env, PWD: scratch.path }, signal, children };
        const printed = asText(await runCommand(words, options));
        return {
          printed,
          ...parsesJson && { parsed: parseJson(words[0], printed) },
          ...collect.length > 0 && { files: scratch.collect(collect) },
        };
      } finally {
        scratch.clean();
      }
    },
  };
}

function asText(bytes: Uint8Array): string | Uint8Array {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return bytes;
  }
}

function parseJson(program: string, printed: string | Uint8Array): unknown {
  try {
    return JSON.parse(printed as string);
  } catch {
    throw new CommandError(`${program} printed ${show(printed)}, which is not JSON`);
  }
}

interface RunOptions {
  cwd: string;
  env: Record<string, string | undefined>;
  signal: AbortSignal;
  children: TaskChildren;
}

/** Resolves to the command's standard output. Its standard error is passed on as it comes. */
async function runCommand(words: string[], options: RunOptions, tries = 1): Promise<Uint8Array> {
  try {
    return await start(words, options);
  } catch (error) {
    if (
      /Text file busy|ETXTBSY/.test(messageOf(error)) && !(error instanceof CommandError) &&
      tries < BUSY_TRIES
    ) {
      return await pause(tries).then(() => runCommand(words, options, tries + 1));
    }
    const cause = { ENOENT: "there is no such program", EACCES: "it is not executable" }[
      (error as NodeJS.ErrnoException).code!
    ];
    throw cause === undefined ? error : new CommandError(`Cannot start ${words[0]}: ${cause}`);
  }
}

function start(
  [program, ...args]: string[],
  { cwd, env, signal, children }: RunOptions,
): Promise<Uint8Array> {
  const { process } = globalThis;
  const file = program.includes("/")
    ? process.getBuiltinModule("node:path").resolve(cwd, program)
    : program;
  return new Promise((resolve, reject) => {
    const child = process.getBuiltinModule("node:child_process").spawn(file, args, {
      cwd,
      env,
      stdio: ["ignore", "pipe", "pipe"],
    });
    const printed: Uint8Array[] = [];
    let [length, tail]: [number, Uint8Array] = [0, new Uint8Array()];
    let timer: ReturnType<typeof setTimeout> | undefined;
    const cleanUp = (): void => {
      clearTimeout(timer);
      signal.removeEventListener("abort", abort);
    };
    const giveUp = (error: unknown): void => {
      cleanUp();
      if (child.pid !== undefined) child.kill("SIGKILL");
      for (const stream of [child.stdout, child.stderr]) stream?.destroy();
      reject(error);
    };
    const failure = (what: string): CommandError => {
      const said = new TextDecoder().decode(tail).trim();
      return new CommandError(
        `${program} ${what}${said && `. Its standard error ends with:\n${said}`}`,
      );
    };
    const abort = (): void => giveUp(signal.reason);
    signal.addEventListener("abort", abort);
    child.on("error", giveUp);
    child.stdout?.on("data", (bytes: Uint8Array) => {
      printed.push(bytes);
      if ((length += bytes.length) > MAX_COMMAND_RESULT_BYTES) {
        giveUp(failure(`printed more than ${MAX_COMMAND_RESULT_BYTES} bytes`));
      }
    });
    child.stderr?.on("data", (bytes: Uint8Array) => {
      tail = concat([tail, bytes]).subarray(-TAIL_BYTES);
      process.stderr.write(bytes);
    });
    child.on("exit", () => {
      timer = setTimeout(() => {
        children.endTry();
        timer = setTimeout(
          () => giveUp(failure("left a process that holds its output open")),
          MAX_LINGER_MS,
        );
      }, LINGER_MS);
    });
    child.on("close", (status, killedBy) => {
      cleanUp();
      if (status === 0) return resolve(concat(printed));
      const error = failure(
        killedBy ? `was killed by ${killedBy}` : `exited with status ${status}`,
      );
      setTimeout(
        reject,
        killedBy === "SIGINT" || killedBy === "SIGTERM" ? SIGNAL_RACE_MS : 0,
        error,
      );
    });
  });
}
