/** What a pool's node is given, and what it says to its supervisor and to other nodes. */
import type { SandboxConfig } from "../../runtime/sandbox/sandbox_process.ts";
import type { StreamName } from "../../runtime/process/stdio.ts";
import type { ListenConfig } from "../../transport/libp2p/host_mesh.ts";
import type { ActorId, NodeId } from "../../wire/ids.ts";
import type { LogMessage } from "../results/log_sync.ts";
import type { ResultLog } from "../results/result_log.ts";
import type { ActorHost } from "../../runtime/threads/actor_host.ts";
import type {
  ActorCommand,
  ActorReport,
  JobOutcome,
  Manifest,
  PagedName,
  Planned,
  PlanRequest,
  Progress,
  Snapshot,
  TaskCheckpoint,
} from "../protocol.ts";
import type { LeaderAnnouncement, PoolStatus, Profile } from "../status.ts";
import type { ActorSetup } from "../actor/start_actor.ts";

export interface MemberSetup {
  id: NodeId;
  manifest: Manifest;
  profile: Profile;
  /** The URL of the job's module. Only the starter has it; other hosts run the shipped code. */
  module?: string;
  /** The folder through which it is loaded, so that workers which start later get the same code. */
  codeSnapshot?: string;
  /**
   * On other hosts: unpacks the files that were shipped with the code, and returns their folder.
   */
  files?(manifest: Manifest): string | undefined;
  /** The tag of the processes that this node's tasks start. Missing if they can start none. */
  childTag?: string;
  /** The folder in which workers may run commands. */
  scratch?(): string;
  /** What the supervisor has kept from this host's earlier nodes. */
  snapshot?: Snapshot;
  checkpoints?: TaskCheckpoint[];
  losses?: number;
  /** Addresses of nodes that were lost, which may still be running in another partition. */
  lost: string[][];
}

export interface MemberIo {
  actorHost: Pick<ActorHost<ActorSetup>, "start" | "end">;
  /** How many chunks of the job's blobs this node lacks. */
  missingChunks(): number;
  /** Gets as many missing chunks as it can from `node`, and then calls the member's `fetched`. */
  fetch(node: NodeId): void;
  readPage(blob: PagedName, page: number): Uint8Array;
  /** Kills the processes that an actor has started: in its tries up to `serial`, or else all. */
  reap(actor: ActorId, serial?: number): void;
  /** This node's result log. A browser tab has none. */
  log: ResultLog | undefined;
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
  | { type: "migrate"; addresses: string[][] }
  | { type: "outcome"; outcome: JobOutcome };

/** From a supervisor to its node, once the host has what the node needs. */
export interface NodeStart extends Omit<MemberSetup, "id" | "manifest" | "module"> {
  type: "start";
  manifest?: Manifest;
  /** Missing if nobody can join, in which case libp2p is not loaded. */
  listenConfig?: ListenConfig;
  /** The port that this node's predecessor had. Others may still be trying it. */
  formerPort?: number;
  /**
   * The predecessor's WebSocket port. Tabs know no other address, so the new node takes it over.
   */
  formerTabPort?: number;
  sandbox: SandboxConfig;
  graceMs: number;
  /** Gives each of the starter's actors a process of its own, as shipped code always has. */
  isolates: boolean;
  /** Where to join. If nobody is there and the job is known, the node carries it on alone. */
  addresses: string[];
}

export type ToPoolNode =
  | NodeStart
  | { type: "plan"; request: PlanRequest; hasWorkers: boolean }
  /** Loads libp2p while the job is still being evaluated. */
  | { type: "prepare" }
  | { type: "dead"; node: NodeId }
  | { type: "sibling"; addresses: string[] }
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
