/** The control messages between a node's main thread and its actors. */
import type { ActorId, NodeId } from "./ids.ts";

export type Partitions = "quorum" | "continue";

/** What ranks bring to an agreement, alone or combined. Numbers in lists are ranks. */
export interface Vote {
  /** One bit for each kind of call that was made, to catch ranks that made different ones. */
  calls: number;
  flag: number;
  /** An intercommunicator's second group votes here, and leaves `flag` to the first. */
  highFlag?: number;
  /** Reported dead to some voter. */
  failed: number[];
  /** Acknowledged by every voter; null while nobody has voted. */
  acked: number[] | null;
  /** Died without voting. */
  absent: number[];
  /** Returned without voting. */
  left: number[];
  /** The communicator was revoked before some rank voted. */
  revoked: boolean;
  /** Every voter has the decisions numbered below this. */
  have: number;
}

/** Who takes part in a series of agreements, and under which rules. */
export interface Roster {
  actors: readonly ActorId[];
  partitions: Partitions;
  /** The context whose revoke excuses ranks from voting. `agree` and `shrink` have none. */
  revokedBy?: number;
  /** The `shrink` that made this communicator. Any decision here shows that all have that one. */
  origin?: { series: number; seq: number };
}

export type ToActor =
  | { type: "died"; actor: ActorId }
  | { type: "nodeDied"; node: NodeId }
  | { type: "returned"; actors: ActorId[] }
  /** The thread of an actor of this node that had returned has ended. */
  | { type: "vacated"; actor: ActorId }
  | { type: "reach"; node: NodeId; reachable: boolean }
  | { type: "revoked"; context: number }
  | { type: "expelled" }
  | { type: "leave" }
  /** From whoever started the actor. */
  | { type: "order"; order: unknown }
  /** The decision is missing if this side has no quorum. */
  | { type: "decided"; series: number; seq: number; decision?: Vote };

export type FromActor =
  | { type: "returned" }
  | { type: "revoke"; context: number }
  | { type: "vote"; series: number; seq: number; vote: Vote; roster?: Roster }
  /** The rank will cast no more votes numbered below `below`. */
  | { type: "abstain"; series: number; below: number; roster?: Roster }
  /** For whoever started the actor. */
  | { type: "report"; report: unknown };
