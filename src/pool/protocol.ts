/** What the parts of a pool say to each other. */
import type { ActorId } from "../wire/ids.ts";

export const POOL_CONTEXT = 4;
/** On every node, the seat that is kept for a master. Workers sit after it. */
export const MASTER_SEAT = 1;
/** What a worker and the master may have waiting at each other. */
export const POOL_BUDGET_BYTES = 1024 * 1024;

export interface JobSpec {
  module: string;
  /** The module, as the user named it. */
  name: string;
  args: string[];
  seed: number;
}

/** Consecutive tasks that one worker is to run. */
export interface Lease {
  id: number;
  start: number;
  end: number;
}

export type ToWorker = Lease & {
  /** A bundle with a part for each task, unless the inputs are the indexes. */
  inputs?: Uint8Array;
};

export type ToMaster =
  | { type: "ready"; host: string }
  /** The worker is ending, because of an exception that no task caught. */
  | { type: "crashed"; message: string }
  /** A bundle with a part for each of the lease's next tasks, whose `to` is one of the two below. */
  | { type: "results"; lease: number; results: Uint8Array; ms: number };

export const SUCCEEDED = 0;
export const THREW = 1;

/** A task that was left out of the result. */
export interface FailedTask {
  index: number;
  /** Why its last try failed. */
  message: string;
}

/** How a job is getting on. */
export interface Progress {
  /** Finished tasks. */
  done: number;
  /** All tasks: `Infinity` if only `until` ends the job. */
  total: number;
  workers: number;
  /** Nodes that have died or left. */
  losses: number;
}

/** What a finished job gives. */
export interface JobResult<Total = unknown> {
  result: Total;
  /** How many tasks were folded, the skipped ones included. */
  tasks: number;
  /** The tasks that `onError: "skip"` left out. */
  failed: FailedTask[];
}

export type JobOutcome =
  | { status: "done" } & JobResult
  | { status: "failed"; message: string; exitCode: number }
  | { status: "stopped" };

/** From a pool's thread to its node. */
export type ThreadReport =
  | { type: "progress"; progress: Progress }
  | { type: "outcome"; outcome: JobOutcome }
  /** A worker cannot load the job. */
  | { type: "unusable"; message: string };

/** What a node is told when it joins. */
export interface Welcome {
  spec: JobSpec;
  timeoutMs: number;
  master: ActorId;
  members: [node: number, addresses: string[]][];
}
