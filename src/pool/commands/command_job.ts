/** The job of `skein map`, whose tasks are commands. */
import { launch } from "../../runtime/process/launcher.ts";
import { setDeadline } from "../../wire/deadline.ts";
import { concat, NO_BYTES } from "../../wire/bytes.ts";
import { fromBytes } from "../../wire/codec.ts";
import { messageOf, show } from "../../wire/errors.ts";
import { MAX_COMMAND_RESULT_BYTES, MAX_EXAMPLES } from "../../wire/limits.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { parseExactJson } from "../files/numbers.ts";
import type { AnyJob } from "../job.ts";
import type { JobSpec } from "../protocol.ts";
import { unitOf } from "../study/study.ts";
import { collect } from "./collect.ts";
import { type CommandResult, decodeLegacyText, type TaskFile } from "./command_result.ts";
import { ScratchFolder } from "./scratch_folder.ts";
import { locate } from "./locate.ts";
import { fillIn } from "./template.ts";

/** A try of a command has failed. It has no stack, since the cause is not in JavaScript. */
export class CommandError extends Error {
  override name = "CommandError";
  override stack = "";
}

/** How much of the end of its standard error a failure shows. */
const TAIL_BYTES = 2000;
/** How long after a command's exit a process that it started, such as `tee`, may go on printing. */
const LINGER_MS = 5000;
/** Once its standard output is whole, what still holds its standard error is killed after this. */
const STDERR_LINGER_MS = 100;
/** A signal to all of a service or a Slurm step reaches a command just before its worker hears of it. */
const SIGNAL_RACE_MS = 1000;
/** A program that has just been written is busy while another thread's new child holds it open. */
const BUSY_TRIES = 20;

const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

export function commandJob(
  { args, seed, command, study, commonRandom }: JobSpec,
  columns: string[] | undefined,
  folder: string,
  data: Uint8Array | undefined,
  children: TaskChildren,
  warn: (text: string) => void,
): AnyJob {
  const { collect: patterns, parsesJson, appendsInput } = command!;
  const scratch = new ScratchFolder(folder, data ? fromBytes(data) as TaskFile[] : []);
  const warned = new Set<string>();
  const warnOnce = (key: string, text: string): void => {
    if (warned.has(key) || warned.size >= MAX_EXAMPLES) return;
    warned.add(key);
    warn(text);
  };
  const filesOf = (index: number): TaskFile[] => {
    const { files, misses } = collect(scratch.path, scratch.made(), patterns);
    for (const [key, text] of misses) warnOnce(key, `in task ${index}, ${text}`);
    return files;
  };

  return {
    async run(input, { index, repeat, signal }): Promise<CommandResult> {
      const place = { index, ...study && { repeat }, commonRandom };
      const words = fillIn(args, { input, ...place, seed, columns }, appendsInput);
      scratch.prepare();
      try {
        const options = { cwd: scratch.path, signal, children };
        const printed = asText(await runCommand(words, options));
        if (parsesJson && typeof printed !== "string") {
          warnOnce(
            "",
            `what ${
              unitOf(study)
            } ${index} printed is not UTF-8, so it is read as --input would be`,
          );
        }
        return {
          printed,
          ...parsesJson && { parsed: parseJson(words[0], printed) },
          ...patterns.length > 0 && { files: filesOf(index) },
        };
      } catch (error) {
        throw error instanceof CommandError ? explainRefusal(error, scratch) : error;
      } finally {
        scratch.clean();
      }
    },
  };
}

/** If the system or a shell has refused a program that has the permission to run, its mount is why. */
function explainRefusal(error: CommandError, scratch: ScratchFolder): CommandError {
  const [, program] = /(\S+): (?:it is not executable|Permission denied)/.exec(error.message) ?? [];
  if (program === undefined || !scratch.programs().includes(program.replace(/^\.\//, ""))) {
    return error;
  }
  const folder = JSON.stringify(scratch.path.replace(/\/skein-node-.*/, ""));
  return new CommandError(
    `Cannot start ${program}: tasks run in ${folder}, which seems to be mounted noexec. Set TMPDIR to a folder from which programs may be run`,
  );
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
    return parseExactJson(typeof printed === "string" ? printed : decodeLegacyText(printed) ?? "");
  } catch {
    throw new CommandError(`${program} printed ${show(printed)}, which is not JSON`);
  }
}

interface RunOptions {
  cwd: string;
  signal: AbortSignal;
  children: TaskChildren;
}

/** Resolves to the command's standard output. Its standard error is passed on as it comes. */
async function runCommand(words: string[], options: RunOptions, tries = 1): Promise<Uint8Array> {
  try {
    return await runOnce(words, options);
  } catch (error) {
    if (
      /Text file busy|ETXTBSY/.test(messageOf(error)) && !(error instanceof CommandError) &&
      tries < BUSY_TRIES
    ) {
      return await pause(tries).then(() => runCommand(words, options, tries + 1));
    }
    const { code, name } = error as NodeJS.ErrnoException;
    const cause = code === "ENOENT" || name === "NotFound"
      ? "there is no such program"
      : code === "EACCES" || name === "PermissionDenied"
      ? "it is not executable"
      : undefined;
    throw cause === undefined ? error : new CommandError(`Cannot start ${words[0]}: ${cause}`);
  }
}

async function runOnce(
  words: string[],
  { cwd, signal, children }: RunOptions,
): Promise<Uint8Array> {
  const child = launch([locate(words[0], cwd), ...words.slice(1)], {
    cwd,
    env: { PWD: cwd },
    hasOwnGroup: true,
  });
  const printed: Uint8Array[] = [];
  let [length, tail]: [number, Uint8Array] = [0, NO_BYTES];
  const failure = (what: string): CommandError => {
    const said = new TextDecoder().decode(tail).trim();
    return new CommandError(
      `${words[0]} ${what}${said && `. Its standard error ends with:\n${said}`}`,
    );
  };
  const readOutput = async (): Promise<void> => {
    for await (const bytes of child.stdout) {
      printed.push(bytes);
      if ((length += bytes.length) > MAX_COMMAND_RESULT_BYTES) {
        throw failure(`printed more than ${MAX_COMMAND_RESULT_BYTES} bytes`);
      }
    }
  };
  const readErrors = async (): Promise<void> => {
    for await (const bytes of child.stderr) {
      tail = concat([tail, bytes]).subarray(-TAIL_BYTES);
      globalThis.process.stderr.write(bytes);
    }
  };
  const { promise: givenUp, reject: giveUp } = Promise.withResolvers<never>();
  const abort = (): void => giveUp(signal.reason);
  const deadlines: (() => void)[] = [];
  const [output, errors] = [readOutput(), readErrors()];
  for (const reading of [output, errors]) reading.catch(giveUp);
  signal.addEventListener("abort", abort);
  try {
    const { status: code, signal: killedBy } = await Promise.race([child.exited, givenUp]);
    // Killing that process instead could cut the value short without a word.
    deadlines.push(
      setDeadline(() => giveUp(failure("left a process that holds its output open")), LINGER_MS),
    );
    await Promise.race([output, givenUp]);
    deadlines.push(setDeadline(() => children.endTry(), STDERR_LINGER_MS));
    await Promise.race([errors, givenUp]);
    if (code === 0) return concat(printed);
    if (/^SIG(INT|TERM|USR[12])$/.test(killedBy ?? "")) await pause(SIGNAL_RACE_MS);
    throw failure(killedBy ? `was killed by ${killedBy}` : `exited with status ${code}`);
  } finally {
    for (const cancel of deadlines) cancel();
    signal.removeEventListener("abort", abort);
    child.kill();
  }
}
