import type { Epoch } from "../resilient/epoch.ts";
import type { Census } from "./census.ts";

/** A checkpoint that all of its owners have stored. */
export interface CheckpointId {
  number: number;
  /** The nonce of the epoch in which it was taken. It tells it from another try at this number. */
  nonce: number;
  /** The ids (ranks at the program's start) of the ranks that were alive when it was taken. */
  owners: number[];
}

/** What one rank is given of a checkpoint. */
export interface Recovered extends CheckpointId {
  /** By id: this rank's own part, and the parts of the lost ranks that it adopts. */
  parts: Map<number, Uint8Array>;
  /** Owners that had died before they could save, in a checkpoint taken at a failure. */
  missing?: number[];
  /** Set if this is not the checkpoint that the ranks knew as their newest, whatever its number. */
  isFallback?: boolean;
}

/** What all ranks know as they save a checkpoint. */
export interface Round extends Census {
  /** The ranks whose hosts are leaving, and which should therefore be given no copies. */
  leavers?: ReadonlySet<number>;
}

/** Where checkpoints are kept. A part is one rank's encoded state. */
export interface CheckpointStore {
  /** Collective. The checkpoint is complete once this has resolved on every rank. */
  save(epoch: Epoch, number: number, part: Uint8Array, round: Round): Promise<void>;
  /** The checkpoint is complete, so older ones can go. */
  commit(epoch: Epoch, number: number, round: Round): void;
  /**
   * Restores a checkpoint. Collective. `newest` is the last one that any rank knows to be complete.
   */
  recover(epoch: Epoch, newest: CheckpointId | undefined): Promise<Recovered | undefined>;
  /**
   * Called once `recover` has succeeded on every rank, to drop the copies that it made needless.
   */
  prune(epoch: Epoch): void;
  /** Called when the program has succeeded, to drop everything. */
  discard(): void;
}
