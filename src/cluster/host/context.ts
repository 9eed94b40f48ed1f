import type { Invite } from "../../transport/invite.ts";
import type { ListenAddresses } from "../../transport/address.ts";
import type { Job } from "../state/job_list.ts";
import type { Replica } from "../state/replica.ts";
import type { ChunkFolder } from "./chunk_folder.ts";
import type { ClusterJournal } from "./journal.ts";

/** What the parts of a cluster's host share. */
export interface HostContext {
  replica: Replica;
  store: ChunkFolder;
  journal: ClusterJournal | undefined;
  invite: Invite;
  /** Where the nodes of jobs listen: on the host's interface, at any port. */
  listening: ListenAddresses;
  /** Deno's `--allow-…` flags for the code of jobs. */
  grants: string[];
  graceMs: number | undefined;
  say(line: string): void;
  /** Has the host look at the cluster again, and tell the others what it does. */
  changed(): void;
}

/** Where a job's nodes listen. A relay admits them only if the job has the cluster's own secret. */
export function listeningFor({ listening }: HostContext, { submission }: Job): ListenAddresses {
  return { ...listening, relay: submission.usesRelay ? listening.relay : undefined };
}

/** Something that a host does for one job, until it ends by itself or is told to. */
export interface Run {
  /** Rejects with the reason if this host cannot work on the job. */
  readonly ended: Promise<void>;
  /** With `isOver` the job needs this run no more, so there is nothing to save. */
  leave(isOver: boolean): void;
}
