/**
 * Runs tasks in a process that stays from one to the next. A try that ends the process, or must be
 * cut short, costs only itself: the next one gets a new process.
 */
import { setDeadline } from "../../wire/deadline.ts";
import { Queue } from "../../wire/queue.ts";
import type { ProgramSetup, Runner, Task, TaskTry } from "../actor/runner.ts";
import { seedOf } from "../commands/template.ts";
import type { Message, WorkerProcess } from "./worker_process.ts";

/** What differs between the programs that can be such a process. */
export interface Dialect {
  /** How many tasks it may be sent before it has answered the first. */
  readonly ahead: number;
  /** Resolves once a new process can take tasks. */
  start(): Promise<WorkerProcess>;
  /** `place` is the start of the request's line, with the fields that every request has. */
  request(place: string, input: unknown, saved?: Uint8Array): [line: string, ...Uint8Array[]];
  /** The task's value. It throws if the answer is an error. */
  valueOf(answer: Message, task: Task): unknown;
}

/** Tasks are sent ahead only while their requests take less than this. */
const AHEAD_BYTES = 64 * 1024;
/** How long a process may go on with tasks that were sent ahead, and are no longer wanted. */
const UNWANTED_MS = 2000;

export class PersistentRunner implements Runner {
  /** The tasks that the process has been sent, and whose answers have not been read. */
  private sent = new Queue<number>();

  constructor(
    private readonly setup: ProgramSetup,
    private readonly dialect: Dialect,
    private process?: WorkerProcess,
  ) {}

  async run(task: Task, running: TaskTry): Promise<unknown> {
    if (this.sent.length > 0 && this.sent.at(0) !== task.id) await this.dropUnwanted();
    if (this.sent.length === 0) {
      if (this.process === undefined || this.process.failure !== undefined) await this.restart();
      running.signal.throwIfAborted();
      this.send(task, running);
    }
    this.sent.shift();
    return this.dialect.valueOf(await this.answerTo(running), task);
  }

  private async restart(): Promise<void> {
    const { failure } = this.process ?? {};
    // No try has failed with it, and the cause must not be lost.
    if (failure) this.setup.warnOnce("restart", `between two tasks, ${failure.message}`);
    this.process = undefined;
    this.process = await this.dialect.start();
  }

  private send(task: Task, running: TaskTry): void {
    const [line, ...attachments] = this.request(task, running.saved?.bytes);
    let lines = line;
    this.sent.push(task.id);
    for (const later of attachments.length > 0 ? [] : running.host.following()) {
      if (this.sent.length >= this.dialect.ahead || lines.length > AHEAD_BYTES) break;
      let request: ReturnType<Dialect["request"]>;
      try {
        request = this.request(later);
      } catch {
        // The error comes again when it is that task's turn.
        break;
      }
      lines += request[0];
      attachments.push(...request.slice(1) as Uint8Array[]);
      this.sent.push(later.id);
      if (attachments.length > 0) break;
    }
    this.process!.send([lines, ...attachments], this.sent.length);
  }

  private request({ index, repeat, input }: Task, saved?: Uint8Array): [string, ...Uint8Array[]] {
    const { seed, study, commonRandom } = this.setup.spec;
    const place = `{"index":${index},${study ? `"repeat":${repeat},` : ""}"seed":${
      seedOf({ seed, index, repeat: study && repeat, commonRandom })
    }`;
    return this.dialect.request(place, input, saved);
  }

  /** Reads the task's checkpoints, and resolves to its answer. */
  private async answerTo(running: TaskTry): Promise<Message> {
    const { spec: { taskTimeoutMs }, children } = this.setup;
    const { signal, host: { leaving } } = running;
    const process = this.process!;
    const abort = (): void => process.end("was stopped");
    const askToSave = (): void => children.terminate();
    const expire = (): void =>
      process.end(`ran for longer than the task timeout of ${taskTimeoutMs} ms`);
    const cancelTimeout = taskTimeoutMs === undefined
      ? undefined
      : setDeadline(expire, taskTimeoutMs);
    signal.addEventListener("abort", abort);
    try {
      while (true) {
        const message = await process.next();
        if ("value" in message || "error" in message) return message;
        if (message.bytes !== undefined) running.save(message.bytes);
        if (running.isAwaited || !running.maySave) continue;
        running.expectCheckpoints();
        if (leaving.aborted) askToSave();
        else leaving.addEventListener("abort", askToSave);
      }
    } catch (error) {
      if (leaving.aborted && running.isAwaited) running.abort();
      this.forgetProcess();
      throw error;
    } finally {
      cancelTimeout?.();
      signal.removeEventListener("abort", abort);
      if (running.isAwaited) leaving.removeEventListener("abort", askToSave);
    }
  }

  /** The master has taken back the rest of a lease. Its tasks are mostly short, but one may not be. */
  private async dropUnwanted(): Promise<void> {
    const process = this.process!;
    const cancel = setDeadline(() => process.end("was stopped"), UNWANTED_MS);
    try {
      while (this.sent.length > 0) {
        const message = await process.next();
        if ("value" in message || "error" in message) this.sent.shift();
      }
    } catch {
      this.forgetProcess();
    } finally {
      cancel();
    }
  }

  private forgetProcess(): void {
    this.process = undefined;
    this.sent = new Queue();
  }
}
