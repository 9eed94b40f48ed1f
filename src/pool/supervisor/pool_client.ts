import { pack, type Part, unpack, valueOf } from "../../collectives/bundle.ts";
import { checkKeys } from "../../mpi/options.ts";
import { formatInvite } from "../../transport/invite.ts";
import { encode } from "../../wire/codec.ts";
import { checkInteger, JobFailedError, SkeinError } from "../../wire/errors.ts";
import { MAX_QUEUED_TASKS, OPEN_POOL_TASKS, TASK_TRIES } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import { PoolSupervisor } from "./supervisor.ts";
import { POOL_KEYS, starterSettings } from "./settings.ts";
import type { OpenPoolOptions, Pool } from "../open_pool.ts";
import type { FromPoolNode } from "../node/node.entry.ts";
import { THREW } from "../protocol.ts";

interface Task {
  input: Part;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** The caller's end of an open pool. It holds every unfinished task, so a new master needs no state. */
export class PoolClient<Input, Value> implements Pool<Input, Value> {
  private readonly host: PoolSupervisor;
  private readonly tasks = new Map<number, Task>();
  /** The tasks that the present master has been given. */
  private readonly submitted = new Set<number>();
  private waiting = new Queue<number>();
  private count = 0;
  private isFlushDue = false;
  private ending: { error: unknown } | undefined;
  private ended = Promise.resolve();
  private readonly endListeners = new Set<() => void>();
  private readonly opened = Promise.withResolvers<this>();

  constructor(module: string | URL, private readonly options: OpenPoolOptions) {
    checkKeys("openPool", options, [...POOL_KEYS, "onMembership"]);
    this.host = new PoolSupervisor(starterSettings(module, options, { isOpen: true }));
    this.host.narrator.onMembership = options.onMembership;
    this.host.listeners.add((message) => this.receive(message));
  }

  open(): Promise<this> {
    this.ended = this.host.run().then((outcome) => {
      this.options.signal?.throwIfAborted();
      throw outcome.status === "failed"
        ? new JobFailedError(outcome.message, outcome.exitCode)
        : closed();
    }).catch((error) => this.fail(error));
    return this.opened.promise;
  }

  get invite(): string {
    return formatInvite(this.host.invite!);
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
      const { format, bytes } = encode(input);
      const index = this.count++;
      const cancel = (): void => this.cancel(index, signal!.reason);
      const settle = (how: (result: unknown) => void) => (result: unknown): void => {
        signal?.removeEventListener("abort", cancel);
        how(result);
      };
      signal?.addEventListener("abort", cancel);
      this.tasks.set(index, {
        input: { from: 0, to: 0, format, bytes: new Uint8Array(bytes) },
        resolve: settle(resolve),
        reject: settle(reject),
      });
      this.waiting.push(index);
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
    // Inputs are taken beside the results, since the next input may have to wait for a result.
    const feeding = (async () => {
      for await (const input of inputs) {
        if (isOver) break;
        const [index, value] = [this.count, this.run(input)];
        // An input that was refused has taken no number.
        running.push({ index: index < this.count ? index : -1, value });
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
      this.host.end({ status: "done", result: undefined, tasks: this.count, failed: [] });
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
    for (const index of [...this.tasks.keys()]) this.take(index)!.reject(error);
  }

  private take(index: number): Task | undefined {
    const task = this.tasks.get(index);
    this.tasks.delete(index);
    this.submitted.delete(index);
    return task;
  }

  private cancel(index: number, reason: unknown): void {
    if (this.submitted.has(index)) this.host.order({ type: "cancel", index });
    this.take(index)?.reject(reason);
    this.schedule();
  }

  private schedule(): void {
    if (!this.isFlushDue) setImmediate(() => this.flush());
    this.isFlushDue = true;
  }

  private flush(): void {
    this.isFlushDue = false;
    const indexes: number[] = [];
    while (this.waiting.length > 0 && this.submitted.size < OPEN_POOL_TASKS) {
      const index = this.waiting.shift()!;
      if (this.tasks.has(index)) indexes.push(index), this.submitted.add(index);
    }
    if (indexes.length === 0) return;
    this.host.order({
      type: "submit",
      indexes,
      inputs: pack(indexes.map((index) => this.tasks.get(index)!.input)),
    });
  }

  private receive(message: FromPoolNode): void {
    if (message.type === "leading") {
      this.submitted.clear();
      this.waiting = new Queue();
      for (const index of this.tasks.keys()) this.waiting.push(index);
      this.opened.resolve(this);
    } else if (message.type === "settled") {
      unpack(message.results).forEach((part, at) => {
        const index = message.indexes[at];
        if (part.to !== THREW) return this.take(index)?.resolve(valueOf(part));
        this.take(index)?.reject(
          new SkeinError(
            "TASK_FAILED",
            `Task ${index} failed ${TASK_TRIES} times. ${valueOf(part)}`,
          ),
        );
      });
    } else return;
    this.schedule();
  }
}

function closed(): SkeinError {
  return new SkeinError("POOL_CLOSED", "The pool has been closed");
}
