import type { Storage } from "../../runtime/storage/storage.ts";
import type { JobResult, Manifest, Segment } from "../protocol.ts";
import type { Identity } from "./journal.ts";

/**
 * A job that a joiner has before it joins, as a cluster's host does. The joiner runs this manifest
 * whatever other members say, founds the pool if there is none, and can change its number of
 * workers.
 */
export interface HeldJob {
  manifest: Manifest;
  secret: Uint8Array;
  /** Where to join. */
  addresses: string[];
  relay: string | undefined;
  takesTabs: boolean;
  journal: string | undefined;
  copyBlobs(storage: Pick<Storage, "write">): Promise<void>;
  /** Called if the job is done, while its result log can still be read. */
  finished(result: JobResult, segments: Iterable<Segment>): Promise<void>;
}

/** A manifest's id covers the job's code, inputs and data. */
export function identityOf({ id, spec: { args, seed }, facts }: Manifest): Identity {
  return { source: id, args, seed, total: facts.total, inputs: "", fingerprint: facts.fingerprint };
}
