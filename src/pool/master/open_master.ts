/**
 * The master of an open pool. It passes each result to the caller as soon as it has it.
 *
 * It needs no snapshot: the caller keeps every unfinished task (see `OpenTasks`) and submits them
 * all again to a new master.
 */
import type { Actor } from "../../actors/actor.ts";
import { pack, type Part, unpack } from "../../collectives/bundle.ts";
import { encode } from "../../wire/codec.ts";
import { type ActorIo, Dispatcher } from "./dispatcher.ts";
import { type TaskResult, TaskScheduler } from "./task_scheduler.ts";
import { type ActorCommand, SUCCEEDED, THREW } from "../protocol.ts";

/** Stands in the scheduler for a result that has been passed on, or that nobody wants. */
const GONE: TaskResult = { message: "" };
const NO_INPUT: Part = { from: 0, to: 0, ...encode(undefined) };

export class OpenMaster extends Dispatcher {
  private readonly inputs: Map<number, Part>;
  private readonly results: Map<number, Part>;

  constructor(actor: Actor, io: ActorIo) {
    const [inputs, results] = [new Map<number, Part>(), new Map<number, Part>()];
    const scheduler = new TaskScheduler(0, (index, settled) => {
      if (inputs.delete(index) && settled !== GONE) {
        const result = "message" in settled
          ? { to: THREW, ...encode(settled.message) }
          : { ...settled, to: SUCCEEDED };
        results.set(index, { ...result, from: 0 });
      }
      return GONE;
    });
    super(actor, scheduler, io);
    [this.inputs, this.results] = [inputs, results];
  }

  override execute(command: ActorCommand): void {
    const { scheduler } = this;
    if (command.type === "submit") {
      unpack(command.inputs).forEach((input, at) => {
        const index = command.indexes[at];
        if (index < scheduler.taskCount) return;
        // Indexes that were not submitted are of tasks that were cancelled, or that finished under
        // an earlier master.
        if (this.inputs.size === 0) scheduler.skipTo(index);
        for (let gap = Math.max(scheduler.taskCount, scheduler.folded); gap < index; gap++) {
          scheduler.record(gap, GONE);
        }
        scheduler.buffered.delete(index);
        this.inputs.set(index, input);
        scheduler.taskCount = index + 1;
      });
    } else if (command.type === "cancel") {
      for (const worker of scheduler.holdersOf(command.index)) this.send(worker, command);
      if (this.inputs.has(command.index)) scheduler.record(command.index, GONE);
    }
    super.execute(command);
  }

  protected inputsOf(start: number, end: number): Uint8Array {
    // A task that has no input here is finished or cancelled. Marking it `THREW` makes the worker
    // skip it.
    return pack(Array.from(
      { length: end - start },
      (_, at) => this.inputs.get(start + at) ?? { ...NO_INPUT, to: THREW },
    ));
  }

  protected describeTotal(): { preview: string } {
    return { preview: "" };
  }

  protected advance(): void {
    while (this.scheduler.folded < this.scheduler.taskCount && this.scheduler.next());
    if (this.results.size === 0) return;
    this.io.report({
      type: "settled",
      indexes: [...this.results.keys()],
      results: pack([...this.results.values()]),
    });
    this.results.clear();
  }
}
