/** What the parts of a pool say to each other. */
import type { Extent } from "../runtime/storage/storage.ts";
import type { Estimate, Statistics } from "../stats/estimates.ts";
import type { ActorId } from "../wire/ids.ts";
import type { MathMode } from "./math/math.ts";

export const POOL_CONTEXT = 4;
/** On every node, the thread index that is reserved for a master. Workers have the higher ones. */
export const MASTER_THREAD = 1;
/** How many bytes of unread messages a worker and the master may have in each other's mailbox. */
export const POOL_BUDGET_BYTES = 1024 * 1024;

/** What the user asked for. */
export interface JobSpec {
  /** The module's file name. */
  name: string;
  args: string[];
  seed: number;
  taskTimeoutMs?: number;
  /** Its tasks come from a caller, one by one. */
  isOpen: boolean;
}

/** What the starter found when it evaluated the job. */
export interface JobFacts {
  total: number;
  /** Whether the values go to a result log. They do in a job that has no `reduce` and no `until`. */
  isLogged: boolean;
  math: MathMode;
  fingerprint: string;
}

export type BlobName = "code" | "inputs" | "data" | "wasm";
/** `inputs` is a bundle with a part for each task. Without it, the inputs are the indexes. */
export type Blobs = Partial<Record<BlobName, Uint8Array>>;

/** The blobs that each role needs. */
export const BLOBS_FOR = {
  master: ["code", "inputs"],
  worker: ["code", "data", "wasm"],
} as const;

/** All that a node needs in order to carry a job on, apart from the blobs that it names. */
export interface Manifest {
  /** Equal for jobs that must give the same answer. */
  id: string;
  spec: JobSpec;
  facts: JobFacts;
  /** Where each blob lies in a host's storage, and the SHA-256 of each of its chunks. */
  blobs: Partial<Record<BlobName, Extent & { hashes: string[] }>>;
  timeoutMs: number;
}

/** The master's state. Nodes compare snapshots, and only a master looks inside. */
export interface Snapshot {
  folded: number;
  /**
   * The number of finished tasks: those that are folded, and later ones whose results are buffered.
   */
  done: number;
  bytes: Uint8Array;
}

export function isAhead(
  a: Pick<Snapshot, "folded" | "done">,
  b: Pick<Snapshot, "folded" | "done"> | undefined,
): boolean {
  return a.folded > (b?.folded ?? 0) || (a.folded === (b?.folded ?? 0) && a.done > (b?.done ?? 0));
}

/** Consecutive tasks that one worker is to run. */
export interface Lease {
  id: number;
  start: number;
  end: number;
}

export type ToWorker =
  /** `inputs` is a bundle with a part for each task, unless the inputs are the indexes. */
  | Lease & { type: "lease"; inputs?: Uint8Array }
  | { type: "cancel"; index: number };

/**
 * A worker says that it is ready, and then sends results. Those are one bundle, which the codec
 * passes without a copy: a `ResultsHeader`, and a part for each task whose `to` says how it ended.
 */
export type ToMaster = { type: "ready"; host: string } | Uint8Array;

export interface ResultsHeader {
  /** 0 if the lease came from an earlier master. */
  lease: number;
  start: number;
  ms: number;
}

/** The results of consecutive tasks, with a part for each as in `ToMaster`. */
export interface Segment {
  start: number;
  count: number;
  bundle: Uint8Array;
}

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
  /** The first summaries of `skein-mpi/stats` in the total so far, if it has any. */
  estimates?: Estimate[];
}

/** What a finished job gives. */
export interface JobResult<Total = unknown> {
  result: Total;
  /** How many tasks were folded, the skipped ones included. */
  tasks: number;
  /** The tasks that `onError: "skip"` left out. */
  failed: FailedTask[];
}

/** Between nodes, the `result` of a job with a result log is only the previews of its first values. */
export type JobOutcome =
  | { status: "done" } & JobResult
  | { status: "failed"; message: string; exitCode: number }
  | { status: "stopped" };

/** From a node to one of its actors. */
export type ActorCommand =
  | { type: "follow"; master: ActorId }
  /** The master is to lead, and to take over the snapshot if that is further ahead. */
  | { type: "lead"; snapshot?: Snapshot }
  | { type: "stepDown" }
  /** The node has logged a segment of this many bytes. */
  | { type: "logged"; bytes: number }
  /** Why a worker is about to be reported dead. */
  | { type: "crashCause"; actor: ActorId; message: string }
  /** In an open pool: a bundle with a part for each of the tasks. */
  | { type: "submit"; indexes: number[]; inputs: Uint8Array }
  | { type: "cancel"; index: number };

/** The lowest task that is leased to a worker, and for how long that worker has had it. */
export interface AwaitedTask {
  task: number;
  host: string;
  forMs: number;
}

export interface MasterProgress extends Statistics {
  folded: number;
  done: number;
  total: number;
  workers: number;
  /** The running result, shortened. */
  preview: string;
  awaited?: AwaitedTask;
  /** For each node, the tasks that it has reported since the last time. */
  newlyDone: [node: number, tasks: number][];
}

/** From an actor to its node. */
export type ActorReport =
  | { type: "progress"; progress: MasterProgress }
  | { type: "snapshot"; snapshot: Snapshot }
  | { type: "segment"; segment: Segment }
  /** The actor has loaded the job. */
  | { type: "started" }
  | { type: "outcome"; outcome: JobOutcome }
  /** In an open pool: a bundle of results, as in `ToMaster`. */
  | { type: "settled"; indexes: number[]; results: Uint8Array }
  /** Sent only under a task timeout: a task has begun, or the worker is idle. */
  | { type: "running"; isRunning: boolean }
  /** The actor is ending, because of an exception that nothing caught. */
  | { type: "crashed"; message: string }
  /** This host cannot work on the job. */
  | { type: "unusable"; message: string };

/** What the starter's first node is asked to evaluate. */
export interface PlanRequest {
  module: string;
  spec: JobSpec;
  /** Whether a journal or another host will compare its `Math` with this one's. */
  isCompared: boolean;
}

/**
 * The answer to a `PlanRequest`: the job's facts, and where its blobs are in the host's storage.
 */
export type Planned =
  | { type: "planned"; facts: JobFacts; blobs: Partial<Record<BlobName, Extent>> }
  | { type: "failed"; message: string; exitCode: number };
