/** The messages between a program's supervisor and its nodes. */
import type { Answer } from "../mpi/dynamic/supervisor_requests.ts";
import type { ListenConfig } from "../transport/libp2p/host_mesh.ts";
import type { LaneMode } from "./lane_settings.ts";
import type { ActorId, NodeId } from "../wire/ids.ts";
import type { Partitions } from "../wire/messages.ts";
import type { NodeEvent } from "../runtime/node/io.ts";
import type { InitialWorld } from "./rank/rank.ts";
import type { RankThreadSetup } from "./rank/run_rank.ts";

export interface ProgramNodeSetup {
  type: "setup";
  id: NodeId;
  /** The nodes that are alive or starting, in order, this one included. */
  nodes: NodeId[];
  slots: number;
  /** The threads that all nodes of the program keep busy on its host. */
  busyThreads: number;
  timeoutMs: number;
  /** How long the node has after SIGTERM. */
  graceMs: number;
  partitions: Partitions;
  listenConfig: ListenConfig;
  /** Whether its supervisor is on another host, and may vanish unnoticed. */
  isRemote: boolean;
  /** What `SKEIN_LANES` is for the supervisor. */
  lanes: LaneMode;
  isCompiled: boolean;
  /** The variables given by `-x`. On a host that is lent, only the ranks' threads get them. */
  env?: Record<string, string>;
  /** Set by a host that is lent: the ranks run in a sandbox, with these `--allow-…` flags. */
  grants?: string[];
}

/** All that the nodes of one program need in order to talk to those of another. */
export interface Introduction {
  secret: Uint8Array;
  addresses: [NodeId, string[]][];
  /** The nodes that are their supervisor's own children, and so cannot outlive it. */
  children: NodeId[];
}

/** Requests that a node answers with a "done" message of the same id. */
export type Question =
  /** Starts libp2p, unless it runs. Gives the node's addresses. */
  | { type: "open" }
  /** Gives the round-trip times to these nodes. */
  | { type: "measureRtt"; nodes: NodeId[] }
  | { type: "introduce"; introduction: Introduction }
  /** Waits until other programs' nodes have acknowledged all that was sent to them. */
  | { type: "drain" }
  /** Removes the checkpoints of a run that has succeeded from the host's cache folder. */
  | { type: "discard"; program: string; run: string; resumedRun?: string }
  | { type: "ping" };

export type ToProgramNode =
  | ProgramNodeSetup
  | (Question & { id: number })
  | { type: "code"; module: string; code: Uint8Array }
  /** Starts a rank's thread, which loads the module and waits for "start". */
  | { type: "load"; actor: ActorId; prefix: string; setup: RankThreadSetup }
  /** Gives the other nodes' addresses, and starts the heartbeat. */
  | { type: "connect"; addresses: [NodeId, string[]][] }
  | { type: "joined"; node: NodeId; addresses: string[] }
  | { type: "start"; actors: ActorId[]; initial: InitialWorld }
  | { type: "dismiss"; actor: ActorId }
  | { type: "answer"; actor: ActorId; id: number; answer: Answer }
  | { type: "dead"; node: NodeId; confirmed: boolean }
  /** Asks the ranks what they wait for. */
  | { type: "dumpWaits" }
  | { type: "spares"; spares: number }
  /** The whole program has been told to stop. */
  | { type: "stop" };

export type FromProgramNode =
  | NodeEvent
  | { type: "done"; id: number; value: unknown }
  | { type: "dumpingWaits" }
  /** The node has had SIGTERM, and must be given no more ranks. */
  | { type: "leaving" }
  | { type: "notice"; key: string; text: string }
  | { type: "failed"; message: string };
