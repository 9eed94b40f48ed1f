/** `skein map --persistent`: any program that reads tasks on its standard input, and answers on its output. */
import type { Readable } from "node:stream";
import { OUTPUT_GRACE_MS } from "../../runtime/process/launcher.ts";
import { setDeadline, within } from "../../wire/deadline.ts";
import type { ProgramSetup, Runner } from "../actor/runner.ts";
import type { CommandResult } from "../commands/command_result.ts";
import { locate } from "../commands/locate.ts";
import { ScratchFolder } from "../commands/scratch_folder.ts";
import { CommandError, ErrorTail, flawOfScript, startProgram } from "../commands/start_program.ts";
import { taskVariables } from "../resources/variables.ts";
import { jsonText } from "./json_text.ts";
import { type Dialect, PersistentRunner } from "./persistent_runner.ts";
import { type Message, WorkerProcess } from "./worker_process.ts";

/** A program that buffers its output looks just like a slow one, so the user is told of both. */
const FIRST_ANSWER_MS = 10_000;

export function lineRunner(setup: ProgramSetup): Runner {
  return new PersistentRunner(setup, new LineWorker(setup));
}

class LineWorker implements Dialect {
  /** An answer does not name its task, so with more, one line too many would shift all later values. */
  readonly ahead = 1;
  private readonly scratch: ScratchFolder;
  private readonly name: string;
  private cancelHint: (() => void) | undefined;

  constructor(private readonly setup: ProgramSetup) {
    this.scratch = new ScratchFolder(setup.scratch, setup.shipped);
    this.name = setup.spec.args[0];
  }

  async start(): Promise<WorkerProcess> {
    const { scratch, name, setup: { spec, children, warnOnce } } = this;
    scratch.clean();
    scratch.prepare();
    const flaw = flawOfScript(locate(name, scratch.path));
    if (flaw !== undefined) throw new CommandError(`Cannot start ${name}: ${flaw}`);
    const options = { cwd: scratch.path, env: taskVariables(spec), stdin: "pipe" } as const;
    const child = await startProgram(spec.args, options).catch((error) => {
      throw scratch.explainRefusal(error);
    });
    const errors = new ErrorTail(child.stderr);
    const hint = `${name} has not answered its first task after ${
      FIRST_ANSWER_MS / 1000
    } s. If that is too long, see that it reads a line at a time, and flushes each answer`;
    const cancel = this.cancelHint = setDeadline(() => warnOnce("silent", hint), FIRST_ANSWER_MS);
    child.exited.then(cancel);
    const closed = errors.closed.catch(() => {});
    return new WorkerProcess({
      name,
      child,
      input: child.stdin!,
      output: child.stdout as Readable,
      isExtended: false,
      lastWords: () => within(OUTPUT_GRACE_MS, closed).then(() => errors.quoted),
    }, children);
  }

  request(place: string, input: unknown): [string] {
    return [`${place},"input":${jsonText(input)}}\n`];
  }

  valueOf({ value = null, error = null }: Message): CommandResult {
    this.cancelHint?.();
    this.cancelHint = undefined;
    if (error === null) return { parsed: value };
    const text = typeof error === "string" ? error : jsonText(error);
    throw new CommandError(`${this.name} answered with the error: ${text}`);
  }
}
