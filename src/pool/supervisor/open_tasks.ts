/**
 * The unfinished tasks of an open pool, which its caller keeps. A pure state machine.
 *
 * It guarantees that each task's `resolve` or `reject` is called once. A task stays here until its
 * result has come, and each new master is given all of them again, so a master needs no saved state.
 */
import { pack, type Part, unpack, valueOf } from "../../collectives/bundle.ts";
import { encode } from "../../wire/codec.ts";
import { SkeinError } from "../../wire/errors.ts";
import { OPEN_POOL_TASKS } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import type { FromPoolNode } from "../node/messages.ts";
import { type ActorCommand, failedTimes, type Failure, THREW } from "../protocol.ts";
import { unpackThrown } from "../thrown.ts";

interface Settlers {
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

export class OpenTasks {
  /** How many have been added, which is also the next task's index. */
  count = 0;
  private readonly tasks = new Map<number, Settlers & { input: Part }>();
  /** The tasks that the present master has been given, and those that it has not. */
  private readonly submitted = new Set<number>();
  private waiting = new Queue<number>();

  constructor(private readonly toMaster: (command: ActorCommand) => void) {}

  get size(): number {
    return this.tasks.size;
  }

  /** Returns the task's index. Throws if the input cannot be sent. */
  add(input: unknown, settlers: Settlers): number {
    const { format, bytes } = encode(input);
    this.tasks.set(this.count, {
      ...settlers,
      input: { from: 0, to: 0, format, bytes: new Uint8Array(bytes) },
    });
    this.waiting.push(this.count);
    return this.count++;
  }

  cancel(index: number, reason: unknown): void {
    if (this.submitted.has(index)) this.toMaster({ type: "cancel", index });
    this.take(index)?.reject(reason);
  }

  rejectAll(error: unknown): void {
    for (const index of [...this.tasks.keys()]) this.take(index)!.reject(error);
  }

  /**
   * Gives the master as many tasks as it may hold. The other methods only queue tasks, so call this
   * after them, once for a whole batch.
   */
  flush(): void {
    const indexes: number[] = [];
    while (this.waiting.length > 0 && this.submitted.size < OPEN_POOL_TASKS) {
      const index = this.waiting.shift()!;
      if (this.tasks.has(index)) indexes.push(index), this.submitted.add(index);
    }
    if (indexes.length === 0) return;
    const inputs = pack(indexes.map((index) => this.tasks.get(index)!.input));
    this.toMaster({ type: "submit", indexes, inputs });
  }

  receive(message: FromPoolNode): void {
    if (message.type === "leading") {
      this.submitted.clear();
      this.waiting = new Queue();
      for (const index of this.tasks.keys()) this.waiting.push(index);
    } else if (message.type === "settled") {
      unpack(message.results).forEach((part, at) => {
        const index = message.indexes[at];
        if (part.to !== THREW) return this.take(index)?.resolve(valueOf(part));
        const failure = valueOf(part) as Failure;
        const error = new SkeinError("TASK_FAILED", `Task ${index} ${failedTimes(failure)}`);
        if (failure.thrown !== undefined) error.cause = unpackThrown(failure.thrown);
        this.take(index)?.reject(error);
      });
    }
  }

  private take(index: number): Settlers | undefined {
    const task = this.tasks.get(index);
    this.tasks.delete(index);
    this.submitted.delete(index);
    return task;
  }
}
