/** What a pool's node is given, and what it says to its supervisor and to other nodes. */
import type { ChunkMessage } from "../../runtime/contents/contents.ts";
import type { BlobIo } from "../blobs/job_blobs.ts";
import type { StreamName } from "../../runtime/process/stdio.ts";
import type { ListenConfig } from "../../transport/libp2p/host_mesh.ts";
import type { ActorId, NodeId } from "../../wire/ids.ts";
import type { Lent } from "../resources/fit.ts";
import type { LogMessage } from "../results/log_sync.ts";
import type { ResultLog } from "../results/result_log.ts";
import type { SpoolFile } from "../results/spool.ts";
import type { ActorHost } from "../../runtime/threads/actor_host.ts";
import type {
  ActorCommand,
  ActorReport,
  Inspection,
  JobOutcome,
  Manifest,
  Planned,
  PlanRequest,
  Progress,
  Snapshot,
  TaskCheckpoint,
} from "../protocol.ts";
import type { LeaderAnnouncement, PoolStatus, Profile } from "../status.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";

export const MEMBER_TICK_MS = 250;

export interface MemberSetup {
  id: NodeId;
  manifest: Manifest;
  profile: Profile;
  /** Whether an earlier node, or the supervisor, has stored the job's blobs. */
  hasBlobs: boolean;
  /** Present if the number of workers changes, as on a cluster. */
  mostWorkers?: number;
  /** The URL of the job's module. Only the starter has it; other hosts run the shipped code. */
  module?: string;
  /** The folder through which it is loaded, so that workers which start later get the same code. */
  codeSnapshot?: string;
  /**
   * On other hosts: unpacks the files that were shipped with the code, once, and returns their folder.
   */
  files?(manifest: Manifest): string | undefined;
  /** The tag of the processes that this node's tasks start. Missing if they can start none. */
  childTag?: string;
  /** The folder in which workers may run commands. */
  scratch?(): string;
  /** On other hosts: unpacks the files given by `--file`, once, and returns their folder. */
  folder?(manifest: Manifest): string | undefined;
  graceMs?: number;
  python?: ActorSetup["python"];
  /** What the host lends, and which of its nodes this is. A tab has neither. */
  lent?: Lent & { nodes: number; index: number };
  /** What the supervisor has kept from this host's earlier nodes. */
  snapshot?: Snapshot;
  checkpoints?: TaskCheckpoint[];
  losses?: number;
  /** Addresses of nodes that were lost, which may still be running in another partition. */
  lost: string[][];
}

export interface MemberIo extends BlobIo {
  actorHost: Pick<ActorHost<ActorSetup>, "start" | "end">;
  /** Missing where tasks can start no processes. See task_processes.ts. */
  processes?: {
    watch(worker: ActorId, serial: number, group: number): void;
    reap(worker: ActorId, serial?: number): void;
    terminate(worker: ActorId): void;
    inspect(
      worker: ActorId,
      question: ActorReport & { type: "inspect" },
    ): Promise<Inspection>;
  };
  /** This node's result log. A browser tab has none. */
  log?: ResultLog;
  openSpoolFile?(): SpoolFile;
  /** The time of day, for the dashboard's timeline. No decision depends on it. */
  now(): number;
  addressesOf(node: NodeId): string[];
  /** Asks the node at these addresses for its `partition`, and gives that to `comparePartition`. */
  probe(addresses: string[]): void;
  event(event: MemberEvent): void;
}

/** Whole lines that tasks have printed on a joiner. */
export interface PrintedLines {
  type: "printed";
  host: string;
  stream: StreamName;
  lines: Uint8Array;
}

/** From a node to its supervisor. */
export type MemberEvent =
  | ActorReport & { type: "snapshot" | "checkpoint" | "settled" | "unusable" }
  | PrintedLines
  /** The node has all that it needs to work. */
  | { type: "ready"; manifest: Manifest }
  | { type: "leading" }
  /** On a cluster: how many workers are alive, now that the "workers" message with this `serial` has come. */
  | { type: "workers"; count: number; serial?: number }
  /** The node is about to leave, and waits for its tasks' checkpoints. */
  | { type: "saving" }
  | { type: "progress"; progress: Progress }
  | {
    type: "status";
    status: PoolStatus;
    contacts: string[][];
    hasSuccessor: boolean;
    isLeading: boolean;
  }
  | { type: "outcome"; outcome: JobOutcome; from: NodeId; manifest: Manifest }
  /** This node is of no more use. A new one should take its place, and join at `addresses`. */
  | { type: "restartNeeded"; reason: string; addresses?: string[][] };

/** Between the nodes of a pool. */
export type MemberMessage =
  | { type: "announcement"; announcement: LeaderAnnouncement }
  | { type: "present"; profile: Profile; isNew: boolean }
  | { type: "snapshot"; snapshot: Snapshot }
  | ActorCommand & { type: "crashCause" | "stalled" | "checkpoint" }
  | ActorReport & { type: "warning" }
  | PrintedLines
  | LogMessage
  | ChunkMessage
  | { type: "migrate"; addresses: string[][] }
  | { type: "outcome"; outcome: JobOutcome };

/** From a supervisor to its node, once the host has what the node needs. */
export interface NodeStart extends Omit<MemberSetup, "id" | "manifest" | "hasBlobs" | "python"> {
  type: "start";
  /** This host's Python. */
  python: string;
  manifest?: Manifest;
  /** Missing if nobody can join, in which case libp2p is not loaded. */
  listenConfig?: ListenConfig;
  /** The port that this node's predecessor had. Others may still be trying it. */
  formerPort?: number;
  /**
   * The predecessor's WebSocket port. Tabs know no other address, so the new node takes it over.
   */
  formerTabPort?: number;
  /** Deno's `--allow-…` flags for the job's sandbox. Trusted code has none. */
  grants?: string[];
  /** Whether the node runs `manifest` whatever other members say, since a key has signed it. */
  isSigned?: boolean;
  graceMs: number;
  /** Gives each actor a process of its own. */
  isolates: boolean;
  /** Where to join. If nobody is there and the job is known, the node carries it on alone. */
  addresses: string[];
}

export type ToPoolNode =
  | NodeStart
  /** `workers` is how many the node will have. It is missing if the node will not be in the pool. */
  | { type: "plan"; request: PlanRequest; workers?: number; childTag: string }
  /** Loads libp2p while the job is still being evaluated. */
  | { type: "prepare" }
  | { type: "dead"; node: NodeId }
  | { type: "sibling"; addresses: string[] }
  | { type: "workers"; count: number; serial: number }
  | { type: "order"; order: ActorCommand }
  | { type: "end"; outcome: JobOutcome }
  /** Stop taking tasks, and answer "saved" once those that save checkpoints have saved one more. */
  | { type: "save" }
  | { type: "leave" };

export type FromPoolNode =
  | MemberEvent
  | Planned
  | { type: "started"; id: NodeId; addresses: string[] }
  | { type: "saved" }
  /** Something for this host's user. */
  | { type: "notice"; text: string };
