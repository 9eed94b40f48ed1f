/** What `resilient` or a compiled program and the supervisor tell each other, through their rank. */
import type { SupervisorRequest } from "../../mpi/dynamic/supervisor_requests.ts";
import type { CheckpointCache, RunLabel } from "../checkpoints/cache.ts";
import type { HostNews } from "./host_news.ts";
import type { Wait } from "./waits.ts";

/** The key of a rank's `RecoveryHooks` on its context. Shipped code has its own copy of Skein. */
export const HOOKS: unique symbol = Symbol.for("skein.supervision");
/** Marks a function that `resilient` has made. */
export const IS_RESILIENT: unique symbol = Symbol.for("skein.resilient");
/**
 * Marks the error that ends the sleeps of a body which has been given up. If nothing catches it, it
 * has ended a task that the body left running, and that is no reason to fail the program.
 */
export const ABANDONED: unique symbol = Symbol.for("skein.abandoned");

/** What the supervisor must know of a resilient program's options. */
export interface RecoveryRules {
  /** Whether the program starts again when all its ranks are lost. */
  restarts: boolean;
  sparesOnly: boolean;
  isElastic: boolean;
  /** Whether its checkpoints go to the hosts' cache folders. */
  usesCache: boolean;
}

/** The part of a resilient program's history that the supervisor reads. It keeps all of it. */
export interface Past {
  epoch: number;
  /** The ids of the ranks that were alive in that epoch. */
  living: number[];
  /** The earlier run whose checkpoint this one has resumed. */
  resumedRun?: string;
}

/** What a new rank is told, in case no other rank is left to tell it. */
export interface Recollection {
  past: Past | undefined;
  /** How often all ranks have been started again since `past`. */
  restarts: number;
}

/** How a rank sets the program's exit status. */
export type ExitReport =
  /** The program ends now. `text` follows the rank's name, and says what it did. */
  | { type: "aborted"; exitCode: number; text?: string }
  /** The program fails once the other ranks have ended too. */
  | { type: "exited"; exitCode: number };

/** A compiled program's request that needs no answer. */
export interface OutsideReport {
  type: "outside";
  request: unknown;
}

export interface RecoveryHooks {
  /** The name of the program's file. */
  program: string;
  /**
   * The function that the rank runs. A resilient program's value is the rank's outcome only if that
   * program is `main` itself.
   */
  main: unknown;
  /** How many resilient programs this rank has entered. */
  entries: number;
  /** The rank's place among the outcomes. A spawned rank has none. */
  id: number | undefined;
  /** How many ranks the world had when this rank started. */
  worldSize: number;
  recollection: Recollection | undefined;
  cache: CheckpointCache | undefined;
  /** Undefined for a spawned rank, and in the simulator. */
  runLabel: RunLabel | undefined;
  news: HostNews;
  /** Takes in whatever the node has sent, which may be news or the end of a write. */
  poll(): void;
  /** Set this to turn the rank's waits into those that the user's own calls stand for. */
  explainWaits?(waits: Wait[]): Wait[];
  /** Set this to add where in the program the rank waits. */
  describePlace?(): string;
  announce(rules: RecoveryRules): void;
  record(past: Past): void;
  /** Prints a notice, unless some rank has printed one with the same key. */
  notify(text: string, key?: string): void;
  /** Reports that the state of `epoch` now has enough copies to survive a node's loss. */
  redundant(epoch: number): void;
  offer(epoch: number, value: unknown): Promise<void>;
  ask<T>(request: SupervisorRequest): Promise<T>;
  report(report: ExitReport | OutsideReport): void;
  /** Ends this rank, as a kill would. */
  die(reason: string): void;
  concluded(epoch: number): void;
  /** Ends this rank. It counts as lost, but no survivor needs to hear of that. */
  quit(reason: string): void;
}
