/** One run of a command, whose output is read as it comes. */
import type { Ending, Launched } from "../../runtime/process/launcher.ts";
import { setDeadline } from "../../wire/deadline.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import type { SpooledValue } from "../actor/spooled_value.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { CommandError, describeEnding, ErrorTail } from "./start_program.ts";

/** How long after a command's exit a process that it started, such as `tee`, may go on printing. */
const LINGER_MS = 5000;
/** Once its standard output is whole, what still holds its standard error is killed after this. */
const STDERR_LINGER_MS = 100;

export class RunningCommand {
  /** Set once the command's own process has ended. */
  ending: Ending | undefined;
  readonly errors: ErrorTail;
  private readonly printed: Promise<void>;
  private readonly givenUp = Promise.withResolvers<never>();
  private readonly abort = (): void => this.givenUp.reject(this.signal.reason);

  /** Every wait here rejects as soon as `signal` is aborted. Call `close` in any case. */
  constructor(
    private readonly name: string,
    private readonly child: Launched,
    output: SpooledValue,
    private readonly signal: AbortSignal,
    private readonly children: TaskChildren,
  ) {
    this.errors = new ErrorTail(child.stderr);
    this.printed = this.readInto(output);
    child.exited.then((ending) => this.ending = ending, this.givenUp.reject);
    for (const reading of [this.printed, this.errors.closed]) reading.catch(this.givenUp.reject);
    this.givenUp.promise.catch(() => {});
    signal.addEventListener("abort", this.abort);
    if (signal.aborted) this.abort();
  }

  exited(): Promise<Ending> {
    return this.unlessGivenUp(this.child.exited);
  }

  /** Resolves once all its processes have ended, as far as its streams show. */
  async allExited(): Promise<void> {
    await this.unlessGivenUp(Promise.all([this.child.exited, this.printed, this.errors.closed]));
  }

  /** Resolves once its standard output is whole. Rejects if it has failed. */
  async succeeded(): Promise<void> {
    const ending = await this.exited();
    // Killing that process instead could cut the value short without a word.
    const giveUp = (): void =>
      this.givenUp.reject(this.failure("left a process that holds its output open"));
    await this.unlessGivenUp(this.printed).finally(setDeadline(giveUp, LINGER_MS));
    await this.unlessGivenUp(this.errors.closed)
      .finally(setDeadline(() => this.children.endTry(), STDERR_LINGER_MS));
    if (ending.status === 0) return;
    throw this.failure(await describeEnding(ending, this.children));
  }

  close(): void {
    this.signal.removeEventListener("abort", this.abort);
    this.child.kill();
  }

  private unlessGivenUp<T>(work: Promise<T>): Promise<T> {
    return Promise.race([work, this.givenUp.promise]);
  }

  private failure(what: string): CommandError {
    return new CommandError(`${this.name} ${what}${this.errors.quoted}`);
  }

  private async readInto(output: SpooledValue): Promise<void> {
    for await (const bytes of this.child.stdout) {
      output.append(bytes);
      if (output.length > MAX_COMMAND_RESULT_BYTES) {
        throw this.failure(`printed more than ${MAX_COMMAND_RESULT_BYTES} bytes`);
      }
    }
  }
}
