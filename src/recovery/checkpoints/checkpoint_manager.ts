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
import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import type { EpochReport } from "../resilient/history.ts";
import { type Policy, toleratedLosses } from "../resilient/options.ts";
import { DirectoryStore } from "./directory_store.ts";
import { MemoryStore } from "./memory_store.ts";
import type { CheckpointId, CheckpointStore, Recovered } from "./store.ts";

/** At one rank: messages sent less messages received, and the operations that are under way. */
export type Balance = [messages: number, pending: number];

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
  private readonly store: CheckpointStore;
  private readonly setupStore: MemoryStore;

  constructor(private readonly policy: Policy) {
    const { store } = policy;
    const inMemory = (): MemoryStore => new MemoryStore(toleratedLosses(store), "parity" in store);
    this.directory = "directory" in store ? new DirectoryStore(store.directory) : undefined;
    this.store = this.directory ?? inMemory();
    this.setupStore = inMemory();
  }

  get number(): number {
    return this.checkpoint?.number ?? 0;
  }

  async save(epoch: Epoch, balance: Balance, number: number, part: Uint8Array): Promise<void> {
    await checkQuiescent(epoch, balance, "checkpoint");
    await this.store.save(epoch, number, part);
    await epoch.control.barrier();
    this.checkpoint = { number, owners: epoch.livingIds };
    this.store.commit(epoch, number);
  }

  async saveSetup(epoch: Epoch, balance: Balance, part: Uint8Array): Promise<void> {
    await checkQuiescent(epoch, balance, "end the set-up");
    // Only a replacement rank needs another rank's copy, so the other repair modes store none.
    if (this.policy.repair === "replace") await this.setupStore.save(epoch, 1, part);
    await epoch.control.barrier();
    this.setup = { number: 1, owners: epoch.livingIds };
    this.setupPart = part;
  }

  /**
   * Restores the newest checkpoint and the value of `setup`. Collective. Losing the value of
   * `setup` is not an error, because `setup` can run again.
   */
  async recover(epoch: Epoch, report: EpochReport): Promise<void> {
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
    const { checkpoint } = report;
    const newest = this.policy.rollback === "none" ? ofLiving(checkpoint) : checkpoint;
    const found = this.recovered = await this.store.recover(epoch, newest);
    this.checkpoint = found && { number: found.number, owners: found.owners };
  }

  /** Drops what is no longer needed, once every rank has recovered. */
  prune(): void {
    this.store.prune();
    this.setupStore.prune();
  }

  discard(): void {
    this.store.discard();
  }
}

/**
 * Throws on all ranks if a message or a collective is under way. A message that is sent before a
 * checkpoint and received after it would be lost in a rollback.
 */
async function checkQuiescent({ control }: Epoch, balance: Balance, action: string): Promise<void> {
  const [messages, pending] = await control.allreduce(Float64Array.from(balance), "sum");
  if (messages === 0 && pending === 0) return;
  const all = await control.allgather(balance);
  const busy = [...all.keys()].filter((rank) => all[rank]?.[1] > 0);
  const what = messages === 0
    ? `operations are still under way at ${nameRanks(busy)}`
    : `${messages} more message${messages === 1 ? " has" : "s have"} been sent than received`;
  throw new SkeinError("MESSAGE_CROSSES", `Cannot ${action}: ${what}`);
}
