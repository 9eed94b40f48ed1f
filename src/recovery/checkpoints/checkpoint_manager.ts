/**
 * Coordinated checkpoints. At any time the newest complete checkpoint can be restored, as long as
 * the store tolerates the losses. Saving takes these steps:
 *
 * 1. The ranks check that no message is in flight, so their states form a consistent cut.
 * 2. Each rank stores its part, and all pass a barrier.
 * 3. Only then does a rank count the checkpoint as complete, and drop older ones.
 *
 * A rank that has passed the barrier knows that every part is stored. So after a failure the ranks
 * can restore the newest checkpoint that any one of them counts as complete.
 */
import { Buffer } from "node:buffer";
import type { RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import { plain } from "../../transport/native.ts";
import { fillWith, lengthOf } from "../../wire/bytes.ts";
import type { Epoch } from "../resilient/epoch.ts";
import type { EpochReport } from "../resilient/history.ts";
import { type Policy, toleratedLosses } from "../resilient/options.ts";
import { type Balance, takeCensus } from "./census.ts";
import { DirectoryStore } from "./directory_store.ts";
import { MemoryStore } from "./memory_store.ts";
import { PartBuffers } from "./part_buffers.ts";
import type { CheckpointId, CheckpointStore, Recovered, Round } from "./store.ts";
import { TwoLevelStore } from "./two_level_store.ts";

/** A rank's encoded state, on its way into a checkpoint. */
export interface StagedPart extends Disposable {
  bytes: Uint8Array;
  /** False if it is the very state that the rank was restored with. */
  hasChanged: boolean;
}

/** A resilient program's checkpoints and the value of its set-up, as one rank knows them. */
export class CheckpointManager {
  /** The newest checkpoint that this rank knows to be complete. */
  checkpoint: CheckpointId | undefined;
  /** Set once the value of `setup` is stored. It is kept like a checkpoint with the number 1. */
  setup: CheckpointId | undefined;
  /** The checkpoint parts that the last `recover` restored for this rank. */
  recovered: Recovered | undefined;
  /** This rank's encoded value of `setup`. */
  setupPart: Uint8Array | undefined;
  readonly directory: DirectoryStore | undefined;
  /** The default store, unless some rank cannot use a cache folder. */
  twoLevel: TwoLevelStore | undefined;
  private readonly memory: MemoryStore;
  private readonly setupStore: MemoryStore;
  /** This rank's restored part, until the next `stage`. Unset if the rank has adopted others too. */
  private restoredPart: Uint8Array | undefined;

  constructor(
    private readonly policy: Policy,
    { cache, runLabel, notify }: Partial<RecoveryHooks>,
  ) {
    const { store, usesCache, elastic } = policy;
    const inMemory = (): MemoryStore => new MemoryStore(toleratedLosses(store), "parity" in store);
    this.directory = "directory" in store
      ? new DirectoryStore(store.directory, runLabel)
      : undefined;
    this.twoLevel = usesCache && cache ? new TwoLevelStore(cache, elastic, notify!) : undefined;
    this.memory = inMemory();
    this.setupStore = inMemory();
  }

  get number(): number {
    return this.checkpoint?.number ?? 0;
  }

  private get store(): CheckpointStore {
    return this.directory ?? this.twoLevel ?? this.memory;
  }

  /** Copies the pieces of an encoded state, after which the state may change. */
  stage(id: number, pieces: Uint8Array[]): StagedPart {
    const hasChanged = this.restoredPart === undefined || !isSame(pieces, this.restoredPart);
    this.restoredPart = undefined;
    this.twoLevel?.makeRoom(id);
    const buffers = this.twoLevel?.buffers ?? new PartBuffers();
    const bytes = buffers.take(lengthOf(pieces));
    fillWith(plain(bytes), pieces);
    return { bytes, hasChanged, [Symbol.dispose]: () => buffers.release(bytes) };
  }

  /** Steps 2 and 3. Collective. */
  async save(epoch: Epoch, number: number, part: Uint8Array, round: Round): Promise<void> {
    await this.store.save(epoch, number, part, round);
    await epoch.control.barrier();
    this.checkpoint = { number, nonce: epoch.nonce, owners: epoch.livingIds };
    this.store.commit(epoch, number, round);
  }

  async saveSetup(epoch: Epoch, balance: Balance, part: Uint8Array): Promise<void> {
    await takeCensus(epoch, balance, {}, "end the set-up");
    // Only a replacement rank needs another rank's copy, so the other repair modes store none.
    if (this.policy.repair === "replace") await this.setupStore.save(epoch, 1, part, {});
    await epoch.control.barrier();
    this.setup = { number: 1, nonce: epoch.nonce, owners: epoch.livingIds };
    this.setupPart = part;
  }

  /**
   * Restores the newest checkpoint and the value of `setup`. Collective. Losing the value of
   * `setup` is not an error, because `setup` can run again.
   */
  async recover(epoch: Epoch, report: EpochReport, isAtStart: boolean): Promise<void> {
    const living = new Set(epoch.livingIds);
    const ofLiving = (saved?: CheckpointId): CheckpointId | undefined =>
      saved && { ...saved, owners: saved.owners.filter((id) => living.has(id)) };
    this.setup = report.setup;
    if (this.policy.repair === "replace") {
      const found = await this.setupStore.recover(epoch, ofLiving(report.setup)).catch((error) => {
        if (error.code !== "DATA_LOST") throw error;
      });
      this.setupPart = found?.parts.get(epoch.ids[epoch.rank]);
    } else if (this.setup !== undefined) {
      const allHaveIt = await epoch.control.allreduce(this.setupPart !== undefined, "and");
      if (!allHaveIt) this.setupPart = undefined;
    }
    if (this.setupPart === undefined) this.setup = undefined;
    await this.directory?.keepOthersOut(epoch, isAtStart);
    if (!report.usesCache) this.twoLevel = undefined;
    if (this.twoLevel) this.twoLevel.isAtStart = isAtStart;
    const { checkpoint } = report;
    const newest = this.policy.rollback === "none" ? ofLiving(checkpoint) : checkpoint;
    const found = this.recovered = await this.store.recover(epoch, newest);
    this.checkpoint = found && { number: found.number, nonce: found.nonce, owners: found.owners };
    const isAlone = found?.parts.size === 1 && this.policy.rollback === "global";
    this.restoredPart = isAlone ? found.parts.get(epoch.ids[epoch.rank]) : undefined;
  }

  /** Drops what is no longer needed, once every rank has recovered. */
  prune(epoch: Epoch): void {
    this.store.prune(epoch);
    this.setupStore.prune();
  }

  discard(): void {
    this.store.discard();
  }
}

function isSame(pieces: Uint8Array[], whole: Uint8Array): boolean {
  let at = 0;
  return lengthOf(pieces) === whole.length &&
    pieces.every((piece) => Buffer.compare(piece, whole.subarray(at, at += piece.length)) === 0);
}
