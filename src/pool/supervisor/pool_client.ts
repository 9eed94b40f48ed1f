import { formatInvite } from "../../transport/invite.ts";
import { checkInteger, JobFailedError, SkeinError } from "../../wire/errors.ts";
import { MAX_QUEUED_TASKS } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import { StartingSupervisor } from "./starting_supervisor.ts";
import type { SupervisorSettings } from "./settings.ts";
import type { OpenPoolOptions, Pool } from "../api.ts";
import type { FromPoolNode } from "../node/messages.ts";
import { OpenTasks } from "./open_tasks.ts";

/** What `openPool` gives: the promises and the ordered `map` on top of the pool's unfinished tasks. */
export class PoolClient<Input, Value> implements Pool<Input, Value> {
  readonly supervisor: StartingSupervisor;
  private readonly tasks = new OpenTasks((command) => this.supervisor.command(command));
  /** Called once the supervisor has ended. `close` waits for it. */
  afterEnd: () => Promise<void> = () => Promise.resolve();
  private isFlushDue = false;
  private ending: { error: unknown } | undefined;
  private ended = Promise.resolve();
  private readonly endListeners = new Set<() => void>();
  private readonly opened = Promise.withResolvers<this>();

  constructor(settings: SupervisorSettings, private readonly options: OpenPoolOptions) {
    this.supervisor = new StartingSupervisor(settings);
    this.supervisor.reporter.onMembership = options.onMembership;
    this.supervisor.listeners.add((message) => this.receive(message));
  }

  open(): Promise<this> {
    this.ended = this.supervisor.run().then((outcome) => {
      this.options.signal?.throwIfAborted();
      throw outcome.status === "failed"
        ? new JobFailedError(outcome.message, outcome.exitCode)
        : closed();
    }).catch((error) => this.fail(error)).then(() => this.afterEnd());
    return this.opened.promise;
  }

  get invite(): string {
    return formatInvite(this.supervisor.invite!);
  }

  run(input: Input, { signal }: { signal?: AbortSignal } = {}): Promise<Value> {
    const promise = new Promise((resolve, reject) => {
      if (this.ending !== undefined) throw this.ending.error;
      signal?.throwIfAborted();
      if (this.tasks.size >= MAX_QUEUED_TASKS) {
        throw new RangeError(
          `Cannot run another task: ${this.tasks.size} are unfinished. Use map, or await some first`,
        );
      }
      const cancel = (): void => this.cancel(index, signal!.reason);
      const settle = (how: (result: unknown) => void) => (result: unknown): void => {
        signal?.removeEventListener("abort", cancel);
        how(result);
      };
      const index = this.tasks.add(input, { resolve: settle(resolve), reject: settle(reject) });
      signal?.addEventListener("abort", cancel);
      this.schedule();
    });
    promise.catch(() => {});
    return promise as Promise<Value>;
  }

  async *map(
    inputs: Iterable<Input> | AsyncIterable<Input>,
    { signal, ahead = 1024 }: { signal?: AbortSignal; ahead?: number } = {},
  ): AsyncGenerator<Value, void> {
    checkInteger(`"ahead"`, ahead, 1, MAX_QUEUED_TASKS);
    signal?.throwIfAborted();
    const running = new Queue<{ index: number; value: Promise<Value> }>();
    let wake = (): void => {};
    let [isFed, isOver] = [false, false];
    const change = (): Promise<void> => new Promise((resolve) => wake = resolve);
    const cancelAll = (): void => {
      isOver = true;
      for (let at = 0; at < running.length; at++) {
        this.cancel(running.at(at)!.index, signal?.reason);
      }
      wake();
    };
    // Read inputs concurrently with yielding results, since the next input may depend on a result.
    const feeding = (async () => {
      for await (const input of inputs) {
        if (isOver) break;
        const [index, value] = [this.tasks.count, this.run(input)];
        // An input that could not be encoded got no index, so there is no task to cancel.
        running.push({ index: index < this.tasks.count ? index : -1, value });
        wake();
        while (running.length >= ahead && !isOver) await change();
        if (isOver) break;
      }
    })().finally(() => (isFed = true, wake()));
    feeding.catch(() => {});
    const onEnd = (): void => wake();
    this.endListeners.add(onEnd);
    signal?.addEventListener("abort", cancelAll);
    try {
      while (running.length > 0 || !isFed) {
        signal?.throwIfAborted();
        if (running.length === 0 && this.ending !== undefined) throw this.ending.error;
        if (running.length === 0) await change();
        else {
          const value = await running.at(0)!.value;
          running.shift();
          wake();
          yield value;
        }
      }
      signal?.throwIfAborted();
      await feeding;
    } finally {
      this.endListeners.delete(onEnd);
      signal?.removeEventListener("abort", cancelAll);
      cancelAll();
    }
  }

  close(): Promise<void> {
    if (this.ending === undefined) {
      this.supervisor.end({
        status: "done",
        result: undefined,
        tasks: this.tasks.count,
        failed: [],
      });
    }
    this.fail(closed());
    return this.ended;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private fail(error: unknown): void {
    this.ending ??= { error };
    this.opened.reject(error);
    for (const listener of this.endListeners) listener();
    this.tasks.rejectAll(error);
  }

  private cancel(index: number, reason: unknown): void {
    this.tasks.cancel(index, reason);
    this.schedule();
  }

  /** Tasks that are added in one turn of the event loop travel together. */
  private schedule(): void {
    if (!this.isFlushDue) setImmediate(() => (this.isFlushDue = false, this.tasks.flush()));
    this.isFlushDue = true;
  }

  private receive(message: FromPoolNode): void {
    if (message.type === "leading") this.opened.resolve(this);
    this.tasks.receive(message);
    this.schedule();
  }
}

function closed(): SkeinError {
  return new SkeinError("POOL_CLOSED", "The pool has been closed");
}
