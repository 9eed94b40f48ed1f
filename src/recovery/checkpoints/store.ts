import type { Epoch } from "../resilient/epoch.ts";

/** A checkpoint that all of its owners have stored. */
export interface CheckpointId {
  number: number;
  /** The ids (ranks at the program's start) of the ranks that were alive when it was taken. */
  owners: number[];
}

/** What one rank is given of a checkpoint. */
export interface Recovered extends CheckpointId {
  /** By id: this rank's own part, and the parts of the lost ranks that it adopts. */
  parts: Map<number, Uint8Array>;
  /** Owners that had died before they could save, in a checkpoint taken at a failure. */
  missing?: number[];
}

/** Where checkpoints are kept. A part is one rank's encoded state. */
export interface CheckpointStore {
  /** Collective. The checkpoint is complete once this has resolved on every rank. */
  save(epoch: Epoch, number: number, part: Uint8Array): Promise<void>;
  /** The checkpoint is complete, so older ones can go. */
  commit(epoch: Epoch, number: number): void;
  /**
   * Restores a checkpoint. Collective. `newest` is the last one that any rank knows to be complete.
   */
  recover(epoch: Epoch, newest: CheckpointId | undefined): Promise<Recovered | undefined>;
  /**
   * Called once `recover` has succeeded on every rank, to drop the copies that it made needless.
   */
  prune(): void;
  /** Called when the program has succeeded, to drop everything. */
  discard(): void;
}
