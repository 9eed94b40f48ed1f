/** What only the holder of a cluster's key can ask for. Hosts check each order's signature. */
import type { Manifest } from "../../pool/protocol.ts";
import type { LaunchOptions } from "../../program/launch_options.ts";
import type { Contents } from "../../runtime/contents/contents.ts";
import { bytes, record, text, type Validator } from "../../wire/validators.ts";

/** A job of tasks. Its contents are the blobs that the manifest names. */
export interface PoolSubmission {
  kind: "pool";
  manifest: Omit<Manifest, "contents">;
  /** For an open pool: where its caller's node listens. */
  caller?: string[];
}

/** A program. Its contents are its bundle. */
export interface ProgramSubmission {
  kind: "program";
  /** The module's URL on the submitter's host. */
  module: string;
  ranks: number;
  spares: number;
  /** The hash of its source files, by which its checkpoints are found. */
  codeHash: string;
  keepsValues: boolean;
  options: Omit<LaunchOptions, "signal">;
  /** Set if the job's contents are `CompiledContents`, and no bundle. */
  compiled?: { collect: string[] };
}

export type Submission = (PoolSubmission | ProgramSubmission) & {
  type: "submit";
  /** Given out by a host, and never twice. So an order that is sent again names a known job. */
  id: string;
  name: string;
  submittedAtMs: number;
  contents: Contents;
  /** A relay admits only the cluster's own secret, so the job's nodes must then use that one. */
  usesRelay: boolean;
};

export type Order =
  | Submission
  | { type: "cancel"; id: string }
  /** It names the hosts' ids, which are new at each start. So it cannot stop a later cluster. */
  | { type: "stop"; hosts: string[] };

export function manifestOf({ manifest, contents }: Submission & PoolSubmission): Manifest {
  // A command that was submitted by a version before 0.5.0 has its files under another name.
  const { data, ...others } = manifest.blobs;
  const blobs = manifest.spec.command && data ? { ...others, files: data } : manifest.blobs;
  return { ...manifest, blobs, contents };
}

/** An encoded order, and its Ed25519 signature. */
export interface Signed {
  body: Uint8Array;
  signature: Uint8Array;
}

/** Gives the order, or undefined if the cluster's key did not sign it. */
export type Verify = (signed: Signed) => Order | undefined;

const matching = (pattern: RegExp): Validator => (value) =>
  text(value) && pattern.test(value as string);

export const isHostId: Validator = matching(/^[0-9a-z]{1,16}$/);
/** The id of the host that took the job, and a count. */
export const isJobId: Validator = matching(/^[0-9a-z]{1,16}-[1-9]\d{0,14}$/);
export const isSigned: Validator = record({ body: bytes, signature: bytes });
