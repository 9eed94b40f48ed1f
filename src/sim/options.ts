import type { CommunicatorOptions } from "../mpi/options.ts";
import type { NodePlacement } from "../program/supervisor/placement.ts";
import type { Outcome } from "../program/supervisor/outcome_tracker.ts";
import { type ErrorCode, SkeinError } from "../wire/errors.ts";
import type { Fault } from "./faults.ts";
import type { Counts, Trace } from "./recorder.ts";

/** One-way delays. The seed stretches each message's by up to a quarter. */
export interface Latencies {
  /** Between threads of a node. Default 0.001. */
  node: number;
  /** Between nodes of a host. Default 0.1. */
  host: number;
  /** Between hosts of a zone. Default 0.5. */
  zone: number;
  /** Between zones. Default 10. */
  world: number;
}

/** How to simulate a program. The communicator options apply to the world. */
export interface SimOptions extends CommunicatorOptions {
  /** Default 4, and at least one for each node. */
  ranks?: number;
  /** How many nodes hold the ranks (default 1), or a description of each. */
  nodes?: number | readonly NodePlacement[];
  /** How many more ranks wait on nodes of their own. Default 0. */
  spares?: number;
  /** Decides delays and `Math.random`. One seed always gives one run. Default 0. */
  seed?: number;
  faults?: readonly Fault[];
  /** Given to every rank as `context.args`. */
  args?: readonly string[];
  /** The files and folders that a compiled program may read, beside the folder that it starts in. */
  allowRead?: readonly string[];
  /** Those that it may write too. */
  allowWrite?: readonly string[];
  /** Whether a compiled program without ULFM takes snapshots. Default true. */
  recovery?: boolean;
  /** How often it takes them, in virtual time. */
  checkpointIntervalMs?: number;
  /** In virtual time. Default 10 000. */
  failureTimeoutMs?: number;
  /** The delays at each level, or a function that gives the delay between two nodes. */
  latencyMs?: Partial<Latencies> | ((from: number, to: number) => number);
  /** A run fails if it takes more virtual time than this. Default: an hour. */
  maxTimeMs?: number;
  /** A run fails if its ranks take more steps than this in all. Default: ten million. */
  maxSteps?: number;
  /**
   * Gives each pair of ranks on different nodes a lane, from its first message. Their messages then
   * count as no packets. Default false.
   */
  lanes?: boolean;
  /**
   * Lets the ranks of a node run their collectives through shared memory, as they do on threads. What
   * passes that way counts as no messages or steps. Default false.
   */
  sharedMemory?: boolean;
  /** Records a trace. Default false. */
  trace?: boolean;
  /** Drops what the ranks print to the console. Default false, and true in `explore`. */
  quiet?: boolean;
}

/** What happened in a simulation. */
export interface SimRun<T = unknown> {
  /** Each rank's outcome. In a run that failed, a rank that was still running has none. */
  outcomes: Outcome<T>[];
  seed: number;
  faults: readonly Fault[];
  /** Those of `faults` that have happened, in order. The others came too late, or hit nothing. */
  struck: Fault[];
  /** For each outcome, the last line that the rank or a replacement wrote with `console.log`. */
  lastLines: (string | undefined)[];
  /** For a compiled program that takes snapshots: all of its standard output. */
  stdout?: string;
  /** What `skein run` would have said beside the losses, such as a warning about a checkpoint. */
  notices: string[];
  /** How long the run took, in virtual time. */
  timeMs: number;
  counts: Counts;
  /**
   * How many steps each rank took: first the ranks of the world, then those that came later. A
   * fault can happen before any step.
   */
  steps: number[];
  /** Present if the `trace` option was set. */
  trace?: Trace;
}

/** A simulated run has hung (`DEADLOCK`), not ended (`ENDLESS`) or failed (`JOB_FAILED`). */
export class SimulationError extends SkeinError {
  /** The run. Its seed and faults replay it. */
  declare readonly run: SimRun;

  /**
   * @param code `DEADLOCK`, `ENDLESS` or `JOB_FAILED`.
   * @param message What went wrong, and how to replay it.
   * @param run The run that failed.
   */
  constructor(code: ErrorCode, message: string, run: SimRun) {
    super(code, message);
    Object.defineProperty(this, "run", { value: run });
  }
}
