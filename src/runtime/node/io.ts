/** What a node's core is given, and what it asks of its surroundings. */
import type { Notice } from "../../ft/notices.ts";
import type { LaneNetwork } from "../../transport/lanes/sockets.ts";
import type { Connections } from "../../transport/router.ts";
import type { Frame } from "../../wire/frame.ts";
import type { ActorId, NodeId } from "../../wire/ids.ts";
import type { Partitions } from "../../wire/messages.ts";

export interface NodeSettings {
  id: NodeId;
  /** The nodes known at the start, in order, this one included. */
  nodes: readonly NodeId[];
  timeoutMs: number;
  partitions: Partitions;
  /** In a program, its id, which is the number of its first node. A pool has none. */
  program?: NodeId;
}

/** The world around a node: threads and libp2p, or the simulator. */
export interface NodeIo extends Connections {
  /** Missing where there are no lanes, as in a pool. */
  lanes?: LaneNetwork;
  deliver(frame: Frame): void;
  /** Called just before a node is declared dead for what it has sent on a lane. */
  malformed?(node: NodeId, message: string): void;
  gossip(notice: Notice): void;
  setNeighbours(nodes: NodeId[]): void;
  addressesOf(node: NodeId): string[];
  /** Asks for `catchUp` to be called after `CATCH_UP_DELAY_MS`, unless a call is due already. */
  schedule(): void;
  event(event: NodeEvent): void;
}

export type NodeEvent =
  | { type: "nodeDied"; node: NodeId; confirmed: boolean }
  | { type: "joined"; node: NodeId; addresses: string[] }
  | { type: "reach"; node: NodeId; reachable: boolean }
  /** Nothing listens where the node did. A program leaves it to its supervisor to act on that. */
  | { type: "refused"; node: NodeId }
  | { type: "expelled" }
  /** From one of this node's actors, or from another node's `sendReport`. */
  | { type: "report"; from: ActorId; report: unknown };
