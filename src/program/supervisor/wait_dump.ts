import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import type { NodeProcesses } from "./node_processes.ts";
import type { OutcomeTracker } from "./outcome_tracker.ts";
import { describeWaits, type Waits } from "../rank/waits.ts";

const PATIENCE_MS = 1500;

/** Prints what each rank of a running program is waiting for, on SIGUSR2. */
export class WaitDump {
  private readonly answers = new Map<ActorId, Waits>();
  private readonly awake = new Set<NodeId>();
  private conclude: (() => void) | undefined;

  constructor(
    private readonly tracker: OutcomeTracker,
    private readonly processes: NodeProcesses,
    private readonly later: (ms: number, callback: () => void) => () => void,
    private readonly say: (line: string) => void,
  ) {}

  /** Asks the ranks, and prints a line for each once all have answered or the time is up. */
  begin(): void {
    if (this.conclude !== undefined) return;
    if (this.tracker.running.size === 0) return this.say("no rank has started yet");
    const cancel = this.later(PATIENCE_MS, () => this.conclude!());
    this.conclude = () => {
      cancel();
      this.conclude = undefined;
      for (const actor of this.tracker.running) this.say(this.describe(actor));
    };
    this.answers.clear();
    this.awake.clear();
    this.processes.broadcast({ type: "dumpWaits" });
  }

  /** Notes that the node is responsive, and has passed the question on to its ranks. */
  heard(node: NodeId): void {
    this.awake.add(node);
  }

  answer(actor: ActorId, waits: Waits): void {
    this.answers.set(actor, waits);
    const { running } = this.tracker;
    const isComplete = this.answers.size >= running.size &&
      [...running].every((other) => this.answers.has(other));
    if (isComplete) this.conclude?.();
  }

  private describe(actor: ActorId): string {
    const { host } = this.processes.specOf(nodeOf(actor));
    const waits = this.answers.get(actor);
    const state = waits !== undefined
      ? describeWaits(waits, this.tracker)
      : this.awake.has(nodeOf(actor))
      ? "is computing, or is in an endless loop"
      : "is on a node that does not answer";
    const where = host.isRemote ? ` on ${host.name}` : "";
    return `${this.tracker.describe(actor)!.name}${where} ${state}`;
  }
}
