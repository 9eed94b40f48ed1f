import type { Actor } from "../../actors/actor.ts";
import { pack, type Part, unpack } from "../../collectives/bundle.ts";
import { encode } from "../../wire/codec.ts";
import { type ActorIo, Dispatcher } from "./dispatcher.ts";
import { type Settled, TaskScheduler } from "./task_scheduler.ts";
import { type ActorCommand, SUCCEEDED, THREW } from "../protocol.ts";

/** Stands in the ledger for a result that has been passed on, or that nobody wants. */
const GONE: Settled = { message: "" };
const NO_INPUT: Part = { from: 0, to: 0, ...encode(undefined) };

/** The master of an open pool: it passes each result to the caller, who keeps all lasting state. */
export class OpenMaster extends Dispatcher {
  private readonly inputs: Map<number, Part>;
  private readonly results: Map<number, Part>;

  constructor(actor: Actor, host: ActorIo) {
    const [inputs, results] = [new Map<number, Part>(), new Map<number, Part>()];
    const ledger = new TaskScheduler(0, (index, settled) => {
      if (inputs.delete(index) && settled !== GONE) {
        const result = "message" in settled
          ? { to: THREW, ...encode(settled.message) }
          : { ...settled, to: SUCCEEDED };
        results.set(index, { ...result, from: 0 });
      }
      return GONE;
    });
    super(actor, ledger, host);
    [this.inputs, this.results] = [inputs, results];
  }

  override obey(order: ActorCommand): void {
    const { ledger } = this;
    if (order.type === "submit") {
      unpack(order.inputs).forEach((input, at) => {
        const index = order.indexes[at];
        if (index < ledger.total) return;
        // The gaps are tasks that were cancelled, or finished under an earlier master.
        if (this.inputs.size === 0) ledger.skipTo(index);
        for (let gap = Math.max(ledger.total, ledger.folded); gap < index; gap++) {
          ledger.settle(gap, GONE);
        }
        ledger.window.delete(index);
        this.inputs.set(index, input);
        ledger.total = index + 1;
      });
    } else if (order.type === "cancel") {
      for (const worker of ledger.holdersOf(order.index)) this.send(worker, order);
      if (this.inputs.has(order.index)) ledger.settle(order.index, GONE);
    }
    super.obey(order);
  }

  protected inputsOf(start: number, end: number): Uint8Array {
    // A part that is addressed like an exception tells the worker to pass over the task.
    return pack(Array.from(
      { length: end - start },
      (_, at) => this.inputs.get(start + at) ?? { ...NO_INPUT, to: THREW },
    ));
  }

  protected describeTotal(): { preview: string } {
    return { preview: "" };
  }

  protected advance(): void {
    while (this.ledger.folded < this.ledger.total && this.ledger.next());
    if (this.results.size === 0) return;
    this.host.report({
      type: "settled",
      indexes: [...this.results.keys()],
      results: pack([...this.results.values()]),
    });
    this.results.clear();
  }
}
