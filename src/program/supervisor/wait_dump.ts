import { type ActorId, ANY, type NodeId, nodeOf } from "../../wire/ids.ts";
import { DEADLOCK_NOTICE_MS } from "../../wire/limits.ts";
import type { NodeProcesses } from "./node_processes.ts";
import type { OutcomeTracker } from "./outcome_tracker.ts";
import { describeWaits, type Waits } from "../rank/waits.ts";

const PATIENCE_MS = 1500;
/** A program that a timer wakes again and again is told of only so many deadlocks. */
const MAX_DEADLOCK_NOTICES = 3;
const RANKS_SHOWN = 32;

/**
 * Prints what each rank of a running program is waiting for: on SIGUSR2, and unasked when all
 * ranks are stalled. That is only a notice, since a timer or real I/O may yet wake one of them.
 */
export class WaitDump {
  private readonly answers = new Map<ActorId, Waits>();
  private readonly awake = new Set<NodeId>();
  private readonly stalledRanks = new Set<ActorId>();
  private deadlockNotices = 0;
  /** Whether the user has asked for the dump that is under way. */
  private isAsked = false;
  private conclude: (() => void) | undefined;

  constructor(
    private readonly tracker: OutcomeTracker,
    private readonly processes: NodeProcesses,
    private readonly later: (ms: number, callback: () => void) => () => void,
    private readonly say: (line: string) => void,
  ) {}

  /** Asks the ranks, and prints a line for each once all have answered or the time is up. */
  begin(): void {
    if (this.tracker.running.size === 0) return this.say("no rank has started yet");
    this.isAsked = true;
    this.ask();
  }

  /** Notes that a rank has stalled. If all have, they are asked whether that still holds. */
  stalled(actor: ActorId): void {
    this.stalledRanks.add(actor);
    if (this.areAllStalled && this.deadlockNotices < MAX_DEADLOCK_NOTICES) this.ask();
  }

  private get areAllStalled(): boolean {
    return [...this.tracker.running].every((actor) => this.stalledRanks.has(actor));
  }

  private ask(): void {
    if (this.conclude !== undefined) return;
    const cancel = this.later(PATIENCE_MS, () => this.conclude!());
    this.conclude = () => {
      cancel();
      this.conclude = undefined;
      this.print();
      this.isAsked = false;
    };
    this.answers.clear();
    this.awake.clear();
    this.processes.broadcast({ type: "dumpWaits" });
  }

  /** Notes that the node is responsive, and has passed the question on to its ranks. */
  heard(node: NodeId): void {
    this.awake.add(node);
  }

  answer(actor: ActorId, { waits, isStalled }: { waits: Waits; isStalled: boolean }): void {
    this.answers.set(actor, waits);
    // A rank of another program may still send what this one is waiting for.
    const isForeign = (peer = ANY): boolean => peer !== ANY && !this.tracker.describe(peer);
    if (!isStalled || waits.first.some(([, peer]) => isForeign(peer))) {
      this.stalledRanks.delete(actor);
    }
    const { running } = this.tracker;
    const isComplete = this.answers.size >= running.size &&
      [...running].every((other) => this.answers.has(other));
    if (isComplete) this.conclude?.();
  }

  private print(): void {
    const ranks = [...this.tracker.running];
    if (this.isAsked) return ranks.forEach((actor) => this.say(this.describe(actor)));
    const isDeadlock = this.areAllStalled && ranks.every((actor) => this.answers.has(actor));
    if (!isDeadlock || ranks.length === 0) return;
    this.deadlockNotices++;
    const time = `${DEADLOCK_NOTICE_MS / 1000} s`;
    this.say(
      `this looks like a deadlock: all ranks have waited for ${time} with nothing under way`,
    );
    for (const actor of ranks.slice(0, RANKS_SHOWN)) this.say(this.describe(actor));
    if (ranks.length > RANKS_SHOWN) this.say(`and ${ranks.length - RANKS_SHOWN} more ranks`);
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
