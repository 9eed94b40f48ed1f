/** What a `Member` is given, and what it says. */
import type { ActorId, NodeId } from "../../wire/ids.ts";
import type { LogMessage } from "../results/log_sync.ts";
import type { ResultLog } from "../results/result_log.ts";
import type { ActorHost } from "../../runtime/threads/actor_host.ts";
import type { ActorReport, JobOutcome, Manifest, Progress, Snapshot } from "../protocol.ts";
import type { LeaderAnnouncement, PoolStatus, Profile } from "../status.ts";
import type { ActorSetup } from "../actor/start_actor.ts";

export interface MemberSetup {
  id: NodeId;
  manifest: Manifest;
  profile: Profile;
  /** The job's own URL, on the starter. */
  module?: string;
  /** Elsewhere: unpacks the files that came with the code, once that is here, and says where. */
  files?(manifest: Manifest): string | undefined;
  /** What the supervisor has kept from this host's earlier nodes. */
  snapshot?: Snapshot;
  losses?: number;
  /** Where other sides of the pool may be. */
  lost: string[][];
}

export interface MemberIo {
  seats: Pick<ActorHost<ActorSetup>, "start" | "end">;
  /** How many chunks of the job's blobs this node lacks. */
  missingChunks(): number;
  /** Gets as many of them as it can from `node`, and then calls the member's `fetched`. */
  fetch(node: NodeId): void;
  /** This node's own. A tab has none. */
  log: ResultLog | undefined;
  /** For the timeline only. */
  now(): number;
  addressesOf(node: NodeId): string[];
  /** Asks whoever is there for its `side`, and gives that to `meet`. */
  knock(addresses: string[]): void;
  event(event: MemberEvent): void;
}

/** From a node to its supervisor. */
export type MemberEvent =
  | ActorReport & { type: "snapshot" | "settled" | "unusable" }
  /** The node has all that it needs to work. */
  | { type: "ready"; manifest: Manifest }
  | { type: "leading" }
  | { type: "progress"; progress: Progress }
  | {
    type: "status";
    status: PoolStatus;
    contacts: string[][];
    hasHeir: boolean;
    isLeading: boolean;
  }
  | { type: "outcome"; outcome: JobOutcome; from: NodeId; manifest: Manifest }
  /** This node is of no more use. A new one should take its place, and join at `addresses`. */
  | { type: "spent"; reason: string; addresses?: string[][] };

/** Between the nodes of a pool. */
export type MemberMessage =
  | { type: "reign"; reign: LeaderAnnouncement }
  | { type: "present"; profile: Profile; isNew: boolean }
  | { type: "snapshot"; snapshot: Snapshot }
  | { type: "blame"; actor: ActorId; message: string }
  | LogMessage
  | { type: "migrate"; addresses: string[][] }
  | { type: "outcome"; outcome: JobOutcome };
