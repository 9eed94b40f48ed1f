/** Runs the tasks of `skein map`: a command is started for each, in a folder of its own. */
import { shellWord } from "../../runtime/process/shell_word.ts";
import { show } from "../../wire/errors.ts";
import type { ProgramSetup, Runner, Task, TaskTry } from "../actor/runner.ts";
import { parseExactJson } from "../files/numbers.ts";
import { taskVariables } from "../resources/variables.ts";
import { unitOf } from "../study/study.ts";
import { collect } from "./collect.ts";
import { type CommandResult, decodeLegacyText, type TaskFile } from "./command_result.ts";
import { locate } from "./locate.ts";
import { RunningCommand } from "./running_command.ts";
import { ScratchFolder } from "./scratch_folder.ts";
import { CommandError, flawOfProgram, startProgram } from "./start_program.ts";
import { StateFiles } from "./state_files.ts";
import { fillIn } from "./template.ts";

export class CommandRunner implements Runner {
  private readonly scratch: ScratchFolder;
  private readonly env: Record<string, string>;

  constructor(private readonly setup: ProgramSetup) {
    this.scratch = new ScratchFolder(setup.scratch, setup.shipped);
    this.env = taskVariables(setup.spec);
  }

  async run({ index, repeat, input }: Task, running: TaskTry): Promise<CommandResult> {
    const { scratch, setup: { spec, facts: { columns }, warnOnce } } = this;
    const { args, seed, study, commonRandom } = spec;
    const { collect: patterns, parsesJson, appendsInput } = spec.command!;
    const place = { index, ...study && { repeat }, commonRandom };
    const words = fillIn(args, { input, ...place, seed, columns }, appendsInput);
    scratch.prepare();
    try {
      const printed = asText(await this.runCommand(words, running));
      if (parsesJson && typeof printed !== "string") {
        const what = `what ${unitOf(study)} ${index} printed`;
        warnOnce("", `${what} is not UTF-8, so it is read as --input would be`);
      }
      return {
        printed,
        ...parsesJson && { parsed: parseJson(words[0], printed) },
        ...patterns.length > 0 && { files: this.filesOf(index, patterns) },
      };
    } catch (error) {
      throw error instanceof CommandError ? scratch.explainRefusal(error) : error;
    } finally {
      scratch.clean();
    }
  }

  /** Resolves to the command's standard output. */
  private async runCommand(words: string[], running: TaskTry): Promise<Uint8Array> {
    const { setup, scratch, env } = this;
    const savesState = setup.spec.command!.checkpoint !== undefined && running.maySave;
    const state = savesState ? new StateFiles(setup, scratch, running) : undefined;
    const child = await startProgram(words, { cwd: scratch.path, env });
    const command = new RunningCommand(words[0], child, running.signal, setup.children);
    try {
      await state?.accompany(command);
      return await command.output();
    } catch (error) {
      const hasFailed = error instanceof CommandError && command.ending !== undefined;
      throw hasFailed ? this.explain(error, words, command) : error;
    } finally {
      command.close();
    }
  }

  /** Finds the causes of failure that lie in how the program was saved, or in where it is run. */
  private explain(error: Error, [name, ...args]: string[], command: RunningCommand): Error {
    const flaw = flawOfProgram(locate(name, this.scratch.path), command.ending!);
    if (flaw !== undefined) return new CommandError(`Cannot start ${name}: ${flaw}`);
    const complaints = command.errors.text.split("\n").filter((line) =>
      /no such file|not found|can(no|')t (open|find)|does not exist/i.test(line)
    );
    const missing = args.find((word) =>
      /^[^-/][^\n]+$/.test(word) && complaints.some((line) => line.includes(word)) &&
      !this.scratch.has(word)
    );
    if (missing === undefined) return error;
    return new CommandError(
      `${error.message}\nTasks run in folders of their own. Give the whole path of ${
        shellWord(missing)
      }, or ship it with --file`,
    );
  }

  private filesOf(index: number, patterns: string[]): TaskFile[] {
    const { files, misses } = collect(this.scratch.path, this.scratch.made(), patterns);
    for (const [key, text] of misses) this.setup.warnOnce(key, `in task ${index}, ${text}`);
    return files;
  }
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
