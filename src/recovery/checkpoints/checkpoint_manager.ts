import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import type { Wiring } from "../resilient/global_rollback.ts";
import type { Notes } from "../resilient/history.ts";
import { lossesBorne, type Policy } from "../resilient/options.ts";
import { DirectoryStore } from "./directory_store.ts";
import { MemoryStore } from "./memory_store.ts";
import type { Mark, Recovered, Store } from "./store.ts";

/** A resilient program's checkpoints and the value of its set-up, as one rank knows them. */
export class Vault {
  /** The newest that this rank knows to be complete. */
  checkpoint: Mark | undefined;
  setup: Mark | undefined;
  /** What the last `recover` gave. */
  recovered: Recovered | undefined;
  setupPart: Uint8Array | undefined;
  readonly directory: DirectoryStore | undefined;
  private readonly store: Store;
  private readonly setupStore: MemoryStore;

  constructor(private readonly policy: Policy) {
    const { store } = policy;
    const inMemory = (): MemoryStore => new MemoryStore(lossesBorne(store), "parity" in store);
    this.directory = "directory" in store ? new DirectoryStore(store.directory) : undefined;
    this.store = this.directory ?? inMemory();
    this.setupStore = inMemory();
  }

  get number(): number {
    return this.checkpoint?.number ?? 0;
  }

  async save(epoch: Epoch, wiring: Wiring, number: number, part: Uint8Array): Promise<void> {
    await checkQuiet(epoch, wiring, "checkpoint");
    await this.store.save(epoch, number, part);
    await epoch.control.barrier();
    this.checkpoint = { number, owners: epoch.livingIds };
    this.store.commit(epoch, number);
  }

  async saveSetup(epoch: Epoch, wiring: Wiring, part: Uint8Array): Promise<void> {
    await checkQuiet(epoch, wiring, "end the set-up");
    // Only a replacement ever needs another rank's copy.
    if (this.policy.repair === "replace") await this.setupStore.save(epoch, 1, part);
    await epoch.control.barrier();
    this.setup = { number: 1, owners: epoch.livingIds };
    this.setupPart = part;
  }

  /** Collective. A set-up that is lost is no error, since it can be run again. */
  async recover(epoch: Epoch, notes: Notes): Promise<void> {
    const living = new Set(epoch.livingIds);
    const ofLiving = (mark: Mark | undefined): Mark | undefined =>
      mark && { ...mark, owners: mark.owners.filter((id) => living.has(id)) };
    this.setup = notes.setup;
    if (this.policy.repair === "replace") {
      const found = await this.setupStore.recover(epoch, ofLiving(notes.setup)).catch((error) => {
        if (error.code !== "DATA_LOST") throw error;
      });
      this.setupPart = found?.parts.get(epoch.ids[epoch.rank]);
    } else if (
      this.setup && !await epoch.control.allreduce(this.setupPart !== undefined, (a, b) => a && b)
    ) {
      this.setupPart = undefined;
    }
    if (this.setupPart === undefined) this.setup = undefined;
    const newest = this.policy.rollback === "none" ? ofLiving(notes.checkpoint) : notes.checkpoint;
    const found = this.recovered = await this.store.recover(epoch, newest);
    this.checkpoint = found && { number: found.number, owners: found.owners };
  }

  settle(): void {
    this.store.settle();
    this.setupStore.settle();
  }

  discard(): void {
    this.store.discard();
  }
}

/** A message that is sent before a checkpoint and received after it would be lost in a rollback. */
async function checkQuiet({ control }: Epoch, { balance }: Wiring, action: string): Promise<void> {
  const [messages, pending] = await control.allreduce(Float64Array.from(balance), "sum");
  if (messages === 0 && pending === 0) return;
  const all = await control.allgather(balance);
  const ranks = [...all.keys()].filter((rank) =>
    messages === 0 ? all[rank]?.[1] > 0 : all[rank]?.[0] > 0
  );
  const what = messages === 0
    ? `operations are still under way at ${nameRanks(ranks)}`
    : `${messages} more ${
      messages === 1 ? "message has" : "messages have"
    } been sent than received`;
  throw new SkeinError("MESSAGE_CROSSES", `Cannot ${action}: ${what}`);
}
