/** What a `Replica` asks of the world. Each comment names the call with which the world answers. */
import type { Supervision } from "./host_map.ts";
import type { IdRange } from "./id_set.ts";
import type { Job, JobRecord } from "./job_list.ts";
import type { PeerMessage } from "./messages.ts";

/** The ways in which a host can work on a job. It has at most one attempt of each for a job. */
export type Role = "pool" | "supervisor" | "agent";

/** `attempts.ended` answers each start. */
export type AttemptEffect =
  /** Joins the job's pool at these addresses, or founds it if there are none. */
  | { type: "start"; role: "pool"; job: Job; addresses: string[]; workers: number }
  | { type: "start"; role: "supervisor"; job: Job }
  | { type: "start"; role: "agent"; job: Job; addresses: Supervision["addresses"]; slots: number }
  /**
   * A host that is "leaving" hands its work over. Of a job that is "cancelled" it keeps the rows.
   * One that has "ended" otherwise has its result already. An attempt that is "needless" belongs to
   * a job that goes on, so it still stores a result that it has reached.
   */
  | { type: "stop"; role: Role; id: string; cause: "leaving" | "cancelled" | "ended" | "needless" }
  | { type: "setWorkers"; id: string; workers: number }
  /** Names the node of another master of the same job. */
  | { type: "introduce"; id: string; addresses: string[] };

export type Effect<Peer> =
  | AttemptEffect
  /** Writes the journal: `saved`. */
  | { type: "save"; jobs: JobRecord[]; forgotten: IdRange[] }
  /** Checks that the disk has a chunk, or stores one: `found`. */
  | { type: "look"; hash: string }
  | { type: "keep"; hash: string; bytes: Uint8Array }
  /** Sends a chunk, or says that it is not here. If it is gone or damaged: `lostChunk`. */
  | { type: "supply"; peer: Peer; hash: string }
  /** Removes the chunks that are not among `keptChunks`. */
  | { type: "sweep" }
  | { type: "send"; peer: Peer; message: PeerMessage }
  | { type: "hangUp"; peer: Peer }
  /** `opened` if it succeeds, and in any case `dialler.dialled`. */
  | { type: "dial"; addresses: string[] }
  /** Tells a peer why what it has sent is not obeyed. */
  | { type: "refuse"; peer: Peer; reason: string }
  /** A letter for this host has come. */
  | { type: "letter"; from: string; body: unknown }
  | { type: "say"; line: string }
  /** The key's holder has stopped this host. */
  | { type: "stopped" };
