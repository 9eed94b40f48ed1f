/** What the parts of a pool say to each other. */
import type { Contents } from "../runtime/contents/contents.ts";
import type { Extent } from "../runtime/storage/storage.ts";
import type { Estimate, Quantiles, Statistics } from "../stats/estimates.ts";
import type { ActorId } from "../wire/ids.ts";
import type { PagedExtent } from "./blobs/pages.ts";
import type { TaskFile } from "./commands/command_result.ts";
import type { Thrown } from "./thrown.ts";
import type { Study } from "./study/study.ts";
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
  /** How often a task is tried before it has failed for good. */
  tries: number;
  /** Where a slow task may be repeated: on any host, on another than its own, or nowhere. */
  speculation: "anywhere" | "elsewhere" | "never";
  /** The share of the tasks that are run again to compare their values, from 0 to 1. */
  verifiedShare: number;
  checkpointIntervalMs: number;
  /** Whether joiners send what their tasks print to the starter. */
  forwardsOutput: boolean;
  /** Present if each input is run many times. */
  study?: Study;
  /** Whether all inputs have the same random numbers. */
  commonRandom?: boolean;
  /** Present if the tasks are commands, and there is no module. */
  command?: CommandSpec;
  /** Present if each worker keeps a process that answers its tasks. See `kindOf`. */
  runner?: "persistent" | "python";
  /** How many of a host's workers a task takes, if more than one. */
  cpus?: number;
  /** What a task may use. */
  memoryBytes?: number;
  /** Added to the environment of the tasks. */
  env?: Record<string, string>;
}

/** What `skein map` runs for each task. The words of the command are the job's `args`. */
export interface CommandSpec {
  /** Patterns for the files to bring back from a task's folder. */
  collect: string[];
  /** Whether what the command prints is JSON. */
  parsesJson: boolean;
  onError: "fail" | "skip";
  /** Whether a command without placeholders gets its input as further arguments. */
  appendsInput: boolean;
  /** Patterns for the files in which the program saves its own state, if it does. */
  checkpoint?: string[];
  /** Set if `skein cc` has built the program: its place among the shipped files, and its hash. */
  compiled?: { path: string; hash: string };
}

/** One supervisor and its nodes. Several may have the same name, and only `id` tells them apart. */
export interface Host {
  id: string;
  name: string;
  isStarter?: boolean;
}

/** Why a host is given no tasks. */
export type SetAside = "failures" | "wrong values";

/** What the starter found when it evaluated the job. */
export interface JobFacts {
  /** How many inputs there are: tasks, or a study's rows. */
  total: number;
  /** Whether the job has no `reduce` and no `until`, so that its result is the list of its values. */
  isCollected: boolean;
  /** Whether the values go to a result log: they are collected, or written as they come. */
  isLogged: boolean;
  /** Whether the starter writes the values as they come, so that nobody prints their list. */
  isStreamed: boolean;
  skipsFailures: boolean;
  /** The names of the input table's columns, if the inputs are rows of one. */
  columns?: string[];
  /** For a Python job: the inputs' fields whose whole numbers are floats too, since others have fractions. */
  fractions?: string[];
  math: MathMode;
  fingerprint: string;
  python?: PythonFacts;
}

export interface PythonFacts {
  /** The paths of the job's own modules among its files. The first is the job itself. */
  modules: string[];
  /** What those modules import, as far as the starter has it. */
  packages: string[];
  /** The starter's version, if the job uses NumPy. */
  numpy?: string;
}

/**
 * The blobs that have a part for each task. Without `inputs`, the inputs are the indexes. `earlier`
 * has the results of an earlier run whose failed tasks are being retried.
 */
export type PagedName = "inputs" | "earlier";
export type BlobName = "code" | "data" | "wasm" | "files" | PagedName;
export type BlobExtents = Partial<
  Record<Exclude<BlobName, PagedName>, Extent> & Record<PagedName, PagedExtent>
>;
/** What an actor is given. `watched` is the memory in which a worker gathers its results. */
export type Blobs = Partial<Record<Exclude<BlobName, PagedName> | "watched", Uint8Array>>;

/** The blobs that each role is given whole. A node that can lead also has the paged ones. */
export const BLOBS_FOR = {
  master: ["code"],
  worker: ["code", "data", "wasm", "files"],
} as const;
export const PAGED_BLOBS = ["inputs", "earlier"] as const;

/** All that a node needs in order to carry a job on, apart from the blobs that it names. */
export interface Manifest {
  /** Equal for jobs that must give the same answer. */
  id: string;
  spec: JobSpec;
  facts: JobFacts;
  /** Where each blob lies in a host's storage. */
  blobs: BlobExtents;
  /** All of that storage. It has no hashes if no other host can join. */
  contents: Contents;
  timeoutMs: number;
}

/** Tasks that need their checkpoints no more: the first `folded`, and some later ones. */
export interface Finished {
  folded: number;
  finished?: number[];
}

/** What a task has saved with `checkpoint`. */
export interface TaskCheckpoint {
  index: number;
  /** How far the task had come: how often it had called `checkpoint`, or for how long it had run. */
  calls: number;
  bytes: Uint8Array;
}

/** The master's state. Nodes compare snapshots, and only a master looks inside. */
export interface Snapshot extends Finished {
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
  /** Whether the task is run to verify an earlier value. */
  isCheck: boolean;
  /** Present if another worker has the tasks too, and is slow. */
  isCopy?: true;
}

export type ToWorker =
  /** `inputs` is a bundle with a part for each task, or one for a study's row, unless the inputs are the indexes. */
  | Lease & { type: "lease"; inputs?: Uint8Array; checkpoints?: TaskCheckpoint[] }
  /** Start no further task of this lease, or of an earlier one. */
  | { type: "recall"; lease: number }
  | { type: "cancel"; index: number }
  /** The master's node has stored the last piece, and the next may come. */
  | { type: "spooled" };

/** A piece of a value that is too long to be sent at once. The last one has the hash of them all. */
export interface ValuePiece {
  type: "piece";
  offset: number;
  bytes: Uint8Array;
  hash?: string;
}

/** The format of a result whose bytes are only the hash of such a value, as text. */
export const SPOOLED = 254;

/**
 * A worker greets a new master at once, and says that it is ready when it has finished what it was
 * doing. Results are bytes, which the codec passes without a copy: see actor/result_batch.ts.
 */
export type ToMaster = { type: "hello" | "ready"; host: Host } | ValuePiece | Uint8Array;

/** The results of consecutive tasks: for each a part with its value, or the message of its failure. */
export interface Segment {
  start: number;
  count: number;
  bundle: Uint8Array;
  /** Present if `bundle` is only a piece of the bundle of one long result. */
  piece?: { offset: number; total: number };
}

/** Why a try failed. */
export interface Failure {
  message: string;
  /** In an open pool, what the task threw. */
  thrown?: Thrown;
  /** How many tries have failed, if this was the last. */
  tries?: number;
}

export function failedTimes({ message, tries }: Failure): string {
  return `failed${tries === 1 ? "" : ` ${tries} times`}. ${message}`;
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
  /** All tasks: `Infinity` if only `until` or a target error ends the job. */
  total: number;
  workers: number;
  /** Nodes that have died or left. */
  losses: number;
  /** The first means in the total so far, if it has accumulators, or in a study's first unfinished row. */
  estimates?: Estimate[];
  /** The same for sketches. */
  quantiles?: Quantiles[];
  /** In a study, whose tasks are the repeats: how many rows have ended, and how many there are. */
  rows?: { done: number; total: number };
}

/** What a finished job gives. */
export interface JobResult<Total = unknown> {
  result: Total;
  /** How many tasks were folded, the skipped ones included. In a study, how many rows. */
  tasks: number;
  /** The tasks that `onError: "skip"` left out. */
  failed: FailedTask[];
}

/** Between nodes, the `result` of a job that collects its values is only the previews of its first values. */
export type JobOutcome =
  | { status: "done" } & JobResult
  /** Here `result` is the total of the first `tasks` tasks, if this host has one. */
  | { status: "failed"; message: string; exitCode: number } & Partial<JobResult>
  | { status: "stopped" } & Partial<JobResult>;

/** What a node has seen of a command that saves its own state. */
export interface Inspection {
  /** A state file that is open for writing, if any. It is null where open files cannot be seen. */
  written?: string | null;
  /** Whether the command's own process had ended, or begun to, by the end of the look. */
  hasEnded: boolean;
}

/** From a node to one of its actors. */
export type ActorCommand =
  | { type: "follow"; master: ActorId }
  /** The master is to lead, and to take over the snapshot if that is further ahead. */
  | { type: "lead"; snapshot?: Snapshot; setAside?: [Host, SetAside][] }
  | { type: "checkpoint"; checkpoint: TaskCheckpoint }
  | { type: "page"; blob: PagedName; page: number; bytes: Uint8Array }
  /** A worker has been at one task for long. `batch` has the results that it had before that. */
  | { type: "stalled"; actor: ActorId; host: Host; batch: Uint8Array }
  | { type: "stepDown" }
  /** The worker is to finish or save its task, take no other, and report "dismissed". */
  | { type: "dismiss" }
  /** The same at once, but only for a worker that is repeating another's task. */
  | { type: "dismissCopy" }
  /** The node has logged a segment of this many bytes. */
  | { type: "logged"; bytes: number }
  | { type: "spooled"; worker: ActorId }
  /** Why a worker is about to be reported dead. */
  | { type: "crashCause"; actor: ActorId; message: string }
  /** The node is killing the processes with this `serial`, for this reason. */
  | { type: "killed"; serial: number; cause: string }
  | { type: "inspected"; found: Inspection }
  /** In an open pool: a bundle with a part for each of the tasks. */
  | { type: "submit"; indexes: number[]; inputs: Uint8Array }
  | { type: "cancel"; index: number };

/** The lowest task that is leased to a worker, and for how long that worker has had it. */
export interface AwaitedTask {
  /** In a study, its row. */
  task: number;
  repeat?: number;
  host: string;
  forMs: number;
}

export interface MasterProgress
  extends Statistics, Pick<Progress, "done" | "total" | "workers" | "rows"> {
  folded: number;
  /** The running result, shortened. */
  preview: string;
  awaited?: AwaitedTask;
  /** For each node, the tasks that it has reported since the last time. */
  newlyDone: [node: number, tasks: number][];
  setAside: [hostId: string, SetAside][];
}

/** From an actor to its node. */
export type ActorReport =
  | { type: "progress"; progress: MasterProgress }
  | { type: "snapshot"; snapshot: Snapshot }
  | { type: "segment"; segment: Segment }
  | ValuePiece & { worker: ActorId }
  /** The value with this hash, whose pieces the node has, is the next result for its log. */
  | { type: "longResult"; index: number; hash: string }
  /** The actor has loaded the job. */
  | { type: "started" }
  | { type: "dismissed" }
  | { type: "outcome"; outcome: JobOutcome }
  | { type: "needPage"; blob: PagedName; page: number }
  | { type: "checkpoint"; checkpoint: TaskCheckpoint }
  /** Whether the worker's task calls `checkpoint`, and has state that it has not yet saved for good. */
  | { type: "saving"; isSaving: boolean }
  /** A try has started a process that leads a group of its own. */
  | { type: "launched"; serial: number; group: number }
  /**
   * Asks whether the worker's processes are writing a file in `folder` that matches a pattern. With
   * `stops`, they stand still for the look. With `terminates` too, they get SIGTERM unless they write.
   */
  | { type: "inspect"; folder: string; patterns: string[]; stops: boolean; terminates: boolean }
  /** Has SIGTERM sent to the processes that the worker has started itself, and not to their children. */
  | { type: "terminate" }
  /** A try that started processes has ended. `serial` is the last number of their tag. */
  | { type: "tryEnded"; serial: number }
  /** Something to tell the users of all hosts. `hostId` is that of the host that it is about. */
  | { type: "warning"; text: string; hostId?: string }
  /** In an open pool: a bundle with each task's value or `Failure`. */
  | { type: "settled"; indexes: number[]; results: Uint8Array }
  /** Sent only under a task timeout: a task has begun, or the worker is idle. */
  | { type: "running"; isRunning: boolean }
  /** The actor is ending, because of an exception that nothing caught. */
  | { type: "crashed"; message: string }
  /** This host cannot work on the job. With `isLasting`, that is certain before it has fetched the job. */
  | { type: "unusable"; message: string; isLasting?: boolean };

/** What the starter's first node is asked to evaluate. */
export interface PlanRequest {
  module: string;
  /** The folder of the `CodeSnapshot` through which it is loaded. */
  codeSnapshot?: string;
  spec: JobSpec;
  /** Whether a journal or another host will compare its `Math` with this one's. */
  isCompared: boolean;
  /** Whether the inputs come from a file or a grid, and the job's own `tasks` are not wanted. */
  hasInput: boolean;
  /** This host's Python. */
  python?: string;
}

/**
 * The answer to a `PlanRequest`: the job's facts, and where its blobs are in the host's storage.
 */
export type Planned =
  /** `modules` are those of a Python job, by their paths from its folder. */
  | { type: "planned"; facts: JobFacts; blobs: BlobExtents; notice?: string; modules?: TaskFile[] }
  | { type: "failed"; message: string; exitCode: number };
