/** The control messages between a node's main thread and its actors. */
import type { ActorId, NodeId } from "./ids.ts";

export type Partitions = "quorum" | "continue";

/**
 * One rank's contribution to an agreement, or several combined. The numbers in its lists are ranks.
 */
export interface Vote {
  /** One bit for each kind of call that was made, to catch ranks that made different ones. */
  calls: number;
  flag: number;
  /** An intercommunicator's second group votes here, and leaves `flag` to the first. */
  highFlag?: number;
  /** The ranks that some voter knew to be dead. */
  failed: number[];
  /** The deaths that every voter has acknowledged. Null while nobody has voted. */
  acked: number[] | null;
  /** The ranks that died without voting. */
  absent: number[];
  /** The ranks that returned without voting. */
  left: number[];
  /** The communicator was revoked before some rank voted. */
  revoked: boolean;
  /** Every voter already knows the decisions of this series that are numbered below this. */
  have: number;
}

/** Who takes part in a series of agreements, and under which rules. */
export interface Roster {
  actors: readonly ActorId[];
  partitions: Partitions;
  /** The context whose revoke excuses ranks from voting. `agree` and `shrink` have none. */
  revokedBy?: number;
  /**
   * The `shrink` that created this communicator. The decision of that `shrink` is kept until this
   * series has reached its first decision.
   */
  origin?: { series: number; seq: number };
}

/** What a node hands to a rank for a lane: a socket, and the addresses of its session and send log. */
export interface LaneHandle {
  fd: number;
  session: bigint;
  memory: bigint;
}

export type LaneEvent =
  | { type: "laneOpened"; peer: ActorId; id: number; handle: LaneHandle }
  | { type: "laneShutDown"; peer: ActorId; id: number }
  | { type: "laneRefused"; peer: ActorId };

export type LaneRequest =
  | { type: "laneWanted"; peer: ActorId }
  /** The rank has appended to the lane's log while the node was not watching it. */
  | { type: "laneUsed"; id: number }
  /** The rank no longer uses the lane's socket or memory. */
  | { type: "laneClosed"; id: number }
  | { type: "laneMalformed"; peer: ActorId; message: string };

export type ToActor =
  | LaneEvent
  | { type: "died"; actor: ActorId }
  | { type: "nodeDied"; node: NodeId }
  | { type: "returned"; actors: ActorId[] }
  /** The thread of a local actor that had already returned has now ended. */
  | { type: "vacated"; actor: ActorId }
  | { type: "reach"; node: NodeId; reachable: boolean }
  | { type: "revoked"; context: number }
  | { type: "expelled" }
  /** This host has been asked to leave. With `isStopping`, all hosts have. */
  | { type: "leave"; isStopping?: boolean }
  /** A message from the code that started the actor. The node does not look into it. */
  | { type: "order"; order: unknown }
  /** The decision is missing if this node's partition has no quorum. */
  | { type: "decided"; series: number; seq: number; decision?: Vote };

export type FromActor =
  | LaneRequest
  | { type: "returned" }
  | { type: "revoke"; context: number }
  | { type: "vote"; series: number; seq: number; vote: Vote; roster?: Roster }
  /** The rank will cast no more votes numbered below `below`. */
  | { type: "abstain"; series: number; below: number; roster?: Roster }
  /** A message for the code that started the actor. The node does not look into it. */
  | { type: "report"; report: unknown };
