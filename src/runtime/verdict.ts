import { JobFailedError } from "../wire/errors.ts";
import type { Roll } from "../mpi/roll.ts";
import { type ActorId, type NodeId, nodeOf } from "../wire/ids.ts";
import type { RankReport } from "./rank.ts";

/** How a rank ended. */
export type Outcome<T = unknown> =
  | { rank: number; status: "returned"; value: T }
  | { rank: number; status: "lost"; reason: string };

/** Collects the ranks' outcomes, and says when and how the job has ended. A pure state machine. */
export class Verdict {
  readonly outcomes: (Outcome | undefined)[];
  /** Set if the job was aborted. */
  failure: JobFailedError | undefined;
  /** Nothing that these say counts any more. */
  readonly deadNodes = new Set<NodeId>();
  private open: number;
  private readonly told = new Set<ActorId>();

  constructor(
    private readonly world: Roll,
    private readonly onLost: (rank: number, reason: string) => void,
  ) {
    this.open = world.actors.length;
    this.outcomes = world.actors.map(() => undefined);
  }

  get isOver(): boolean {
    return this.open === 0 || this.failure !== undefined;
  }

  /** The nodes that still have a rank running. */
  get busyNodes(): Set<NodeId> {
    return new Set(this.world.actors.filter((_, rank) => !this.outcomes[rank]).map(nodeOf));
  }

  /** Why a job that was not aborted still cannot be called a success. */
  get doubt(): string | undefined {
    if (!this.outcomes.some((outcome) => outcome?.status === "returned")) return "no rank finished";
    const unnoticed = this.outcomes.some((outcome, rank) =>
      outcome?.status === "lost" && !this.told.has(this.world.actors[rank])
    );
    return unnoticed ? "a rank was lost, and no survivor was ever told" : undefined;
  }

  report(actor: ActorId, report: RankReport): void {
    const rank = this.world.rankOf(actor)!;
    if (this.isOver || this.deadNodes.has(nodeOf(actor))) return;
    if (this.outcomes[rank]?.status === "lost") return;
    switch (report.type) {
      case "returned":
        for (const other of report.told) this.told.add(other);
        return this.settle({ rank, status: "returned", value: report.value });
      case "lost":
        return this.settle({ rank, status: "lost", reason: report.reason });
      case "threw":
        this.failure = new JobFailedError(`Rank ${rank} threw ${report.stack}`, 1, rank);
        return;
      case "aborted": {
        const { exitCode } = report;
        this.failure = new JobFailedError(`Rank ${rank} called abort(${exitCode})`, exitCode, rank);
        return;
      }
      case "unusable":
        this.failure = new JobFailedError(report.message, 2);
    }
  }

  nodeDied(node: NodeId, reason: string): void {
    for (const actor of this.world.actorsOn(node)) this.report(actor, { type: "lost", reason });
    this.deadNodes.add(node);
  }

  private settle(outcome: Outcome): void {
    if (this.outcomes[outcome.rank] !== undefined) return;
    this.outcomes[outcome.rank] = outcome;
    this.open--;
    if (outcome.status === "lost") this.onLost(outcome.rank, outcome.reason);
  }
}
