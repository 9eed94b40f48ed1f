import { ownFile } from "../runtime/own_files.ts";
import { standalones } from "../runtime/shipping/standalone.ts";
import { NO_BYTES } from "../wire/bytes.ts";
import { sha256 } from "../runtime/shipping/hash.ts";
import type { HostSettings } from "./host_settings.ts";
import { type Identity, Journal } from "./journal.ts";
import type { Planned } from "./planner.ts";
import { type Blobs, isAhead, type JobResult, type Manifest, type Snapshot } from "./protocol.ts";
import type { Confinement } from "../runtime/shipping/sandbox.ts";
import { toSnapshot } from "./snapshot.ts";

/** What a host keeps of a job, so that a new node can carry it on even if no other is left. */
export class Keeper {
  manifest: Manifest | undefined;
  blobs: Blobs = {};
  snapshot: Snapshot | undefined;
  private journal: Journal | undefined;
  private saving = Promise.resolve();

  constructor(private readonly settings: HostSettings) {}

  /** Bundles the job, or on a joiner the runtime of its sandboxes. */
  async bundle(): Promise<{ confinement: Confinement; code?: Uint8Array; source?: string }> {
    const { starter, journal, grants } = this.settings;
    if (starter === undefined) {
      return { confinement: { runtime: (await standalones("pool_guest"))[0], grants } };
    }
    const confinement = { module: starter.module, entry: ownFile("guest").href };
    if (!starter.ships && journal === undefined) return { confinement };
    const { bundleJob, stopBundler } = await import("../runtime/shipping/bundler.ts");
    try {
      const { code, source } = await bundleJob(starter.module, starter.ships);
      return { confinement, source, code: starter.ships ? code : undefined };
    } finally {
      await stopBundler();
    }
  }

  /** On the starter: draws up the manifest, and opens the journal. */
  plan({ facts, blobs }: Planned & { type: "planned" }, code?: Uint8Array, source = ""): void {
    const { spec, timeoutMs } = this.settings.starter!;
    const present = Object.entries({ ...blobs, code }).filter(([, bytes]) => bytes !== undefined);
    const hashes: Manifest["hashes"] = Object.fromEntries(
      present.map(([name, bytes]) => [name, sha256(bytes!)]),
    );
    const inputs = sha256([hashes.inputs, hashes.data, hashes.wasm].join());
    const identity: Identity = {
      source,
      args: spec.args,
      seed: spec.seed,
      total: facts.total,
      inputs,
      fingerprint: facts.fingerprint,
    };
    if (this.settings.journal !== undefined) {
      this.journal = new Journal(this.settings.journal, identity);
    }
    this.snapshot = this.journal?.snapshot;
    this.blobs = Object.fromEntries(present);
    // Two open pools of one module have different tasks.
    const id = spec.isOpen ? crypto.randomUUID() : sha256(JSON.stringify(identity));
    this.manifest = { id, spec, facts, hashes, timeoutMs };
  }

  /** Rejects if the journal cannot be written. */
  keep(snapshot: Snapshot): Promise<void> {
    if (!isAhead(snapshot, this.snapshot)) return this.saving;
    this.snapshot = snapshot;
    return this.saving = this.journal?.save(snapshot) ?? this.saving;
  }

  /** Waits for the journal, in which a finished job leaves its result. */
  close(finished?: JobResult): Promise<void> {
    if (finished === undefined || this.journal === undefined) return this.saving;
    const { result: total, tasks, failed } = finished;
    return this.journal.save(
      toSnapshot(tasks, tasks, { total, hasTotal: true, failed, window: NO_BYTES, isOver: true }),
    );
  }
}
