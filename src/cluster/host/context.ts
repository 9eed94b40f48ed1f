import type { ListenAddresses } from "../../transport/address.ts";
import type { Details, Peek } from "../session.ts";
import type { Attempts, Outcome } from "../state/attempts.ts";
import type { AttemptEffect } from "../state/effects.ts";
import type { HostProfile } from "../state/host_map.ts";
import type { Job } from "../state/job_list.ts";
import type { HostDisk } from "./disk.ts";

/** What an attempt is given by its host. */
export interface AttemptContext extends Omit<HostProfile, "hasJournal"> {
  python: string;
  job: Job;
  disk: HostDisk;
  /** The job's own secret, and where its nodes listen: on the host's interface, at any port. */
  secret: Uint8Array;
  listening: ListenAddresses;
  takesTabs: boolean;
  /** Deno's `--allow-…` flags for the job's code. */
  grants: string[];
  graceMs?: number;
  say(line: string): void;
  report(news: Parameters<Attempts["report"]>[2]): void;
}

export type StopCause = (AttemptEffect & { type: "stop" })["cause"];

/** A pool's node, a program's supervisor or an agent's session, as a cluster's host runs it. */
export interface LiveAttempt {
  /** Rejects with the reason if this host cannot work on the job. */
  attempt(): Promise<Outcome>;
  stop(cause: StopCause): void;
  details?(peek: Peek): Details;
}
