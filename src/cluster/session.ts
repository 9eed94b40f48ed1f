/** What a command and the cluster's host that it is connected to say, beyond what hosts say. */
import type { Segment } from "../pool/protocol.ts";
import type { PoolStatus } from "../pool/status.ts";
import { derive } from "../transport/libp2p/admission.ts";
import { boolean, listOf, natural, optional, text, union } from "../wire/validators.ts";
import type { OutputPiece } from "./result.ts";
import type { JobRecord } from "./state/job_list.ts";
import type { PeerMessage } from "./state/messages.ts";
import type { Submission } from "./state/orders.ts";
import type { ClusterStatus, JobStatus } from "./status.ts";

/** A question for the host that has a running job's master or supervisor. */
export interface Peek {
  job: string;
  /** The first task whose result is wanted, if any is. */
  start?: number;
  /** How much the watcher has of that task's result, if it is a long one. */
  offset?: number;
  /** For each run of a program, how much of its output the asker has. Without it, the end is sent. */
  printed?: [run: string, bytes: number][];
}

/** The answer to a `Peek`. It is empty if no host has given one. */
export interface Details {
  pool?: PoolStatus;
  segment?: Segment;
  /** Names the log that the segment is from. */
  source?: string;
  /** `run` changes when the program is started again. */
  output?: { run: string; pieces: OutputPiece[] };
}

export type Request =
  /** Asks for the id of a new job, whose contents have this size. */
  | { type: "newId"; bytes: number }
  /** Asks for a `View` of a job, or else of the cluster, now and whenever it changes. */
  | { type: "watch"; job?: string; isCaller?: boolean }
  | { type: "peek" } & Peek;

export const isRequest: (value: unknown) => value is Request = union<Request>({
  newId: { bytes: natural },
  watch: { job: optional(text), isCaller: optional(boolean) },
  peek: {
    job: text,
    start: optional(natural),
    offset: optional(natural),
    printed: optional(listOf(Array.isArray)),
  },
});

export interface JobView {
  status: JobStatus;
  /** Whether other hosts know of its present state too. */
  isSafe: boolean;
  refusals: string[];
}

export interface View {
  type: "view";
  /** Where some live hosts listen. */
  contacts: string[];
  /** Present if this host's disk keeps it from fetching the job: why, and the addresses to avoid. */
  problem?: { text: string; addresses: string[] };
  /** `"pending"` if the host may yet hear of the job, and `"ended"` if it is no longer kept. */
  job?: JobView | "pending" | "unknown" | "ended";
  /** `lost` has the hosts that may be in another partition. */
  cluster?: ClusterStatus & { lost: { id: string; name: string }[] };
}

/** What a host decides about a job before it is signed. */
export type NewJob = Pick<Submission, "id" | "usesRelay">;

export type Reply =
  | View
  /** The watched job. It comes before the first view that shows its new state. */
  | { type: "record"; record: JobRecord }
  | { type: "newId" } & NewJob
  | { type: "details" } & Details
  | { type: "refused"; reason: string };

export type ToHost = Request | PeerMessage;
export type FromHost = Reply | PeerMessage;

/**
 * A job's nodes admit only each other, so that one which dials a reused port joins no other job.
 */
export function jobSecret(
  secret: Uint8Array,
  { id, usesRelay }: NewJob,
): Uint8Array {
  return usesRelay ? secret : derive(secret, `job ${id}`);
}
