import { JobFailedError } from "../../wire/errors.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import type { RankReport } from "../rank/rank.ts";

/** How a rank ended. If it was replaced, this is how its last replacement ended. */
export type Outcome<T = unknown> =
  | { rank: number; status: "returned"; value: T }
  | { rank: number; status: "lost"; reason: string };

interface Entry {
  /** Such as "rank 2". */
  name: string;
  /** Its index in `outcomes`. Spawned ranks have none. */
  rank?: number;
  status: "running" | "returned" | "lost";
  /** The value that a resilient program proposes to return. It counts only after `conclude`. */
  offer?: { epoch: number; value: unknown };
}

/**
 * Collects the ranks' outcomes, and says when and how the program has ended. A pure state machine.
 */
export class OutcomeTracker {
  readonly outcomes: (Outcome | undefined)[] = [];
  /** Set if the program was aborted. */
  failure: JobFailedError | undefined;
  /** The nodes that have been declared dead. Their reports are ignored. */
  readonly deadNodes = new Set<NodeId>();
  /** Set while all ranks are being started again, when the program is not over without them. */
  isRestarting = false;
  readonly running = new Set<ActorId>();
  private readonly entries = new Map<ActorId, Entry>();
  /** The lost ranks that some survivor has heard of, or whose loss was expected. */
  private readonly told = new Set<ActorId>();
  private hasBegun = false;
  /** The first status other than 0 that a rank has exited with. */
  private badExit: JobFailedError | undefined;

  constructor(private readonly onLost: (actor: ActorId, name: string, reason: string) => void) {}

  get isOver(): boolean {
    const hasEnded = this.hasBegun && this.running.size === 0 && !this.isRestarting;
    return hasEnded || this.failure !== undefined;
  }

  /** The last actor to have held each place among the outcomes, in the order of the places. */
  get holders(): ActorId[] {
    const held = [...this.entries].filter(([, { rank }]) => rank !== undefined);
    return held.sort(([, a], [, b]) => a.rank! - b.rank!).map(([actor]) => actor);
  }

  /** The nodes that still have a rank running. */
  get busyNodes(): Set<NodeId> {
    return new Set([...this.running].map(nodeOf));
  }

  /** Why a program that was not aborted still cannot be called a success. */
  get incompleteReason(): string | undefined {
    if (!this.outcomes.some((outcome) => outcome?.status === "returned")) return "no rank finished";
    const unnoticed = [...this.entries].some(([actor, { status }]) =>
      status === "lost" && !this.told.has(actor)
    );
    return unnoticed ? "a rank was lost, and no survivor was ever told" : undefined;
  }

  describe(actor: ActorId): Readonly<Entry> | undefined {
    return this.entries.get(actor);
  }

  register(actor: ActorId, name: string): void {
    this.hasBegun = true;
    this.entries.set(actor, { name, status: "running" });
    this.running.add(actor);
  }

  /** Forgets a rank that never started. */
  withdraw(actor: ActorId): void {
    this.entries.delete(actor);
    this.running.delete(actor);
  }

  /** Gives a rank the next place among the outcomes. */
  append(actor: ActorId): void {
    const rank = this.entries.get(actor)!.rank = this.outcomes.length;
    this.reserve(rank, actor, "it died as it started");
  }

  /** Notes that the loss of every rank so far has been dealt with. */
  excuseAll(): void {
    for (const [actor, { status }] of this.entries) if (status === "lost") this.told.add(actor);
  }

  /** Gives a dead rank's place among the outcomes to its replacement. */
  replace(dead: ActorId, replacement: ActorId): void {
    const [old, entry] = [this.entries.get(dead)!, this.entries.get(replacement)!];
    this.told.add(dead);
    if (old.rank === undefined || old.status === "returned") return;
    [entry.rank, old.rank] = [old.rank, undefined];
    this.reserve(entry.rank, replacement, "its replacement died as it started");
  }

  /** Clears a rank's outcome for a new actor, or marks it lost if that actor is already dead. */
  private reserve(rank: number, actor: ActorId, reason: string): void {
    this.outcomes[rank] = this.running.has(actor) ? undefined : { rank, status: "lost", reason };
  }

  offer(actor: ActorId, epoch: number, value: unknown): void {
    this.entries.get(actor)!.offer = { epoch, value };
  }

  /** A resilient program has agreed that it is done, so a rank that dies now loses nothing. */
  conclude(epoch: number): void {
    for (const [actor, { offer, rank, status }] of this.entries) {
      this.told.add(actor);
      if (offer?.epoch !== epoch || rank === undefined || status === "returned") continue;
      this.outcomes[rank] = { rank, status: "returned", value: offer.value };
    }
  }

  report(actor: ActorId, report: RankReport): void {
    this.record(actor, report);
    if (this.isOver) this.failure ??= this.badExit;
  }

  private record(actor: ActorId, report: RankReport): void {
    const entry = this.entries.get(actor);
    if (entry === undefined || entry.status === "lost") return;
    if (this.isOver || this.deadNodes.has(nodeOf(actor))) return;
    const { rank } = entry;
    const name = entry.name.replace(/^./, (letter) => letter.toUpperCase());
    switch (report.type) {
      case "returned":
        for (const other of report.told) this.told.add(other);
        if (!this.running.delete(actor)) return;
        entry.status = "returned";
        if (rank !== undefined) {
          this.outcomes[rank] = { rank, status: "returned", value: report.value };
        }
        return;
      case "lost":
        if (!this.running.delete(actor)) return;
        entry.status = "lost";
        if (rank !== undefined) {
          this.outcomes[rank] ??= { rank, status: "lost", reason: report.reason };
        }
        return this.onLost(actor, entry.name, report.reason);
      case "excused":
        return void this.told.add(actor);
      case "threw":
        this.failure = new JobFailedError(`${name} threw ${report.stack}`, 1, rank);
        return;
      case "gaveUp":
        this.failure = new JobFailedError(report.message, 1, rank);
        return;
      case "aborted": {
        const { exitCode, text = `called abort(${exitCode})` } = report;
        this.failure = new JobFailedError(`${name} ${text}`, exitCode, rank);
        return;
      }
      case "exited": {
        const { exitCode } = report;
        this.badExit ??= new JobFailedError(
          `${name} exited with status ${exitCode}`,
          exitCode,
          rank,
        );
        return;
      }
      case "unusable":
        this.failure = new JobFailedError(report.message, 2);
    }
  }

  nodeDied(node: NodeId, reason: string): void {
    for (const actor of [...this.running]) {
      if (nodeOf(actor) === node) this.report(actor, { type: "lost", reason });
    }
    this.deadNodes.add(node);
  }
}
