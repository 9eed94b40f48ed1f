/**
 * The master of an open pool. It passes each result to the caller as soon as it has it.
 *
 * It needs no snapshot: the caller keeps every unfinished task (see `OpenTasks`) and submits them
 * all again to a new master.
 */
import type { Actor } from "../../actors/actor.ts";
import { pack, type Part, unpack } from "../../collectives/bundle.ts";
import { encode } from "../../wire/codec.ts";
import { type ActorCommand, SUCCEEDED, THREW } from "../protocol.ts";
import type { Backlog, Range, TaskResult } from "./backlog.ts";
import { type ActorIo, Dispatcher, type Tally } from "./dispatcher.ts";
import type { Policy } from "./task_scheduler.ts";

/** Stands for the input of a task that is finished or cancelled, and makes the worker skip it. */
const NO_INPUT: Part = { from: 0, to: THREW, ...encode(undefined) };

/** The tasks that have been submitted and are unfinished. They may come in any order. */
class OpenBacklog implements Backlog {
  readonly inputs = new Map<number, Part>();
  /** The results that have not been passed on. */
  readonly results = new Map<number, Part>();
  /** One more than the highest index so far. */
  total = 0;
  private readonly fresh = new Set<number>();

  get unleased(): number {
    return this.fresh.size;
  }

  submit(index: number, input: Part): void {
    if (this.inputs.has(index)) return;
    this.inputs.set(index, input);
    this.fresh.add(index);
    this.total = Math.max(this.total, index + 1);
  }

  remove(index: number): boolean {
    this.fresh.delete(index);
    return this.inputs.delete(index);
  }

  isDone(index: number): boolean {
    return !this.inputs.has(index);
  }

  take(size: number): Range | undefined {
    const [start] = this.fresh;
    if (start === undefined) return undefined;
    let end = start;
    while (end < start + size && this.fresh.delete(end)) end++;
    return { start, end };
  }

  record(index: number, result: TaskResult): void {
    if (!this.remove(index)) return;
    const { format, bytes } = "message" in result ? encode(result) : result;
    this.results.set(index, {
      from: 0,
      to: "message" in result ? THREW : SUCCEEDED,
      format,
      bytes,
    });
  }
}

export class OpenMaster extends Dispatcher<OpenBacklog> {
  constructor(actor: Actor, policy: Policy, io: ActorIo) {
    super(actor, new OpenBacklog(), policy, io);
  }

  override execute(command: ActorCommand): void {
    const { scheduler, backlog } = this;
    if (command.type === "submit") {
      unpack(command.inputs).forEach((input, at) => backlog.submit(command.indexes[at], input));
    } else if (command.type === "cancel") {
      for (const worker of scheduler.holdersOf(command.index)) this.send(worker, command);
      backlog.remove(command.index);
      scheduler.forget(command.index);
      this.checkpoints.prune({ folded: 0, finished: [command.index] });
    }
    super.execute(command);
  }

  protected readInputs(start: number, end: number, deliver: (inputs: Uint8Array) => void): void {
    const { inputs } = this.backlog;
    deliver(
      pack(Array.from({ length: end - start }, (_, at) => inputs.get(start + at) ?? NO_INPUT)),
    );
  }

  protected tally(): Tally {
    const { total, inputs } = this.backlog;
    return { folded: 0, done: total - inputs.size, total, preview: "" };
  }

  protected advance(): void {
    const { results } = this.backlog;
    if (results.size === 0) return;
    const indexes = [...results.keys()];
    this.io.report({ type: "settled", indexes, results: pack([...results.values()]) });
    this.checkpoints.prune({ folded: 0, finished: indexes });
    results.clear();
  }
}
