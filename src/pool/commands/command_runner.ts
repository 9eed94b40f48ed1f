/** Runs the tasks of `skein map`: a command is started for each, in a folder of its own. */
import { shellWord } from "../../runtime/process/shell_word.ts";
import { LONG_RESULT_BYTES } from "../../wire/limits.ts";
import type { ProgramSetup, Runner, Task, TaskTry } from "../actor/runner.ts";
import { SpooledValue } from "../actor/spooled_value.ts";
import { taskVariables } from "../resources/variables.ts";
import { collect, type FoundFile, piecesOf, readTaskFile } from "./collect.ts";
import { asText, type CommandResult } from "./command_result.ts";
import { parseOutput, wordsOf } from "./command_task.ts";
import { locate } from "./locate.ts";
import { endOfLongResult } from "./long_result.ts";
import { RunningCommand } from "./running_command.ts";
import { ScratchFolder } from "./scratch_folder.ts";
import { CommandError, flawOfProgram, startProgram } from "./start_program.ts";
import { StateFiles } from "./state_files.ts";

export class CommandRunner implements Runner {
  private readonly scratch: ScratchFolder;
  private readonly env: Record<string, string>;

  constructor(private readonly setup: ProgramSetup) {
    this.scratch = new ScratchFolder(setup.scratch, setup.shipped);
    this.env = taskVariables(setup.spec);
  }

  async run(task: Task, running: TaskTry): Promise<CommandResult | SpooledValue> {
    const { index } = task;
    const { scratch, setup, setup: { spec, spec: { study } } } = this;
    const { collect: patterns, parsesJson } = spec.command!;
    const words = wordsOf(setup, task);
    scratch.prepare();
    const printed = new SpooledValue(`${scratch.path}.output`);
    let long: SpooledValue | undefined;
    try {
      await this.runCommand(words, printed, running);
      const files = patterns.length > 0 ? this.filesOf(index, patterns) : undefined;
      const length = (files ?? []).reduce((sum, file) => sum + file.length, printed.length);
      // Output that is parsed is needed whole.
      if (length > LONG_RESULT_BYTES && !parsesJson && study === undefined) {
        return long = this.longResult(printed, files ?? []);
      }
      const result: CommandResult = { printed: asText(printed.read(0, Infinity)) };
      if (parsesJson) {
        result.parsed = parseOutput(words[0], result.printed!, spec, index, setup.warnOnce);
      }
      if (files) result.files = files.map((file) => readTaskFile(scratch.path, file));
      return result;
    } catch (error) {
      throw error instanceof CommandError ? scratch.explainRefusal(error) : error;
    } finally {
      if (long === undefined) printed.close();
      scratch.clean();
    }
  }

  private async runCommand(
    words: string[],
    printed: SpooledValue,
    running: TaskTry,
  ): Promise<void> {
    const { setup, scratch, env } = this;
    const savesState = setup.spec.command!.checkpoint !== undefined && running.maySave;
    const state = savesState ? new StateFiles(setup, scratch, running) : undefined;
    const child = await startProgram(words, { cwd: scratch.path, env });
    const command = new RunningCommand(words[0], child, printed, running.signal, setup.children);
    try {
      await state?.accompany(command);
      await command.succeeded();
    } catch (error) {
      const hasFailed = error instanceof CommandError && command.ending !== undefined;
      throw hasFailed ? this.explain(error, words, command) : error;
    } finally {
      command.close();
    }
  }

  /** Adds the files to what was printed, in the form of long_result.ts. */
  private longResult(value: SpooledValue, found: FoundFile[]): SpooledValue {
    const printedBytes = value.length;
    const files = found.map((file) => {
      const start = value.length;
      for (const piece of piecesOf(this.scratch.path, file)) value.append(piece);
      return { ...file, length: value.length - start };
    });
    value.append(endOfLongResult({ printedBytes, files }));
    value.spill();
    return value;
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

  private filesOf(index: number, patterns: string[]): FoundFile[] {
    const { files, misses } = collect(this.scratch.path, this.scratch.made(), patterns);
    for (const [key, text] of misses) this.setup.warnOnce(key, `in task ${index}, ${text}`);
    return files;
  }
}
