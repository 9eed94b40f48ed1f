import { ownFile } from "../../runtime/process/entry_points.ts";
import { sha256, sha256Of } from "../../runtime/storage/sha256.ts";
import type { SandboxConfig } from "../../runtime/sandbox/sandbox_process.ts";
import { standalones } from "../../runtime/bundling/standalone.ts";
import { type Extent, readExtent } from "../../runtime/storage/storage.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import type { HostFiles } from "../blobs/host_files.ts";
import type { SupervisorSettings } from "./settings.ts";
import { chunksOf } from "../blobs/job_blobs.ts";
import { Journal } from "./journal.ts";
import {
  isAhead,
  type JobResult,
  type Manifest,
  type Planned,
  type Snapshot,
} from "../protocol.ts";
import { collect, type ResultLog } from "../results/result_log.ts";
import { toSnapshot } from "../master/snapshot.ts";

/** What a host keeps of a job, so that a new node can carry it on even if no other is left. */
export class JobState {
  /** Set once this host has the job's blobs too. */
  manifest: Manifest | undefined;
  snapshot: Snapshot | undefined;
  /** The log that holds the snapshot's results. */
  private log: ResultLog;
  private journal: Journal | undefined;
  private saving = Promise.resolve();

  constructor(private readonly settings: SupervisorSettings, private readonly files: HostFiles) {
    this.log = files.logs[0];
  }

  /** Bundles the job, or on a joiner the runtime of its sandboxes. */
  async bundle(): Promise<{ sandbox: SandboxConfig; code?: Uint8Array; source?: string }> {
    const { starter, journal, grants } = this.settings;
    if (starter === undefined) {
      if (grants === "trusted") return { sandbox: { entry: ownFile("trusted_sandbox").href } };
      return { sandbox: { runtime: (await standalones("pool_sandbox"))[0], grants } };
    }
    const sandbox = { module: starter.module, entry: ownFile("trusted_sandbox").href };
    if (!starter.ships && journal === undefined) return { sandbox };
    const { bundleJob, sourceHash, stopBundler } = await import(
      "../../runtime/bundling/bundler.ts"
    );
    try {
      const code = starter.ships ? await bundleJob(starter.module) : undefined;
      return { sandbox, code, source: journal && await sourceHash(starter.module) };
    } finally {
      await stopBundler();
    }
  }

  /** On the starter: draws up the manifest, and opens the journal. */
  plan({ facts, blobs }: Planned & { type: "planned" }, code?: Uint8Array, source = ""): void {
    const { starter, journal } = this.settings;
    const { spec, timeoutMs, ships } = starter!;
    if (code !== undefined) {
      const offset = Object.values(blobs).reduce((sum, { length }) => sum + length, 0);
      this.files.blobs.write(offset, code);
      blobs.code = { offset, length: code.length };
    }
    const listed: Manifest["blobs"] = Object.fromEntries(
      Object.entries(blobs).map(([name, blob]) => [
        name,
        // Only other hosts check chunks, and hashing a large blob takes time.
        { ...blob, hashes: ships ? Array.from(this.chunks(blob), (bytes) => sha256(bytes)) : [] },
      ]),
    );
    const { args, seed } = spec;
    const identity = { source, args, seed, total: facts.total, fingerprint: facts.fingerprint };
    if (journal !== undefined) {
      const hashes = [blobs.inputs, blobs.data, blobs.wasm].map((blob) =>
        blob && sha256Of(this.chunks(blob))
      );
      this.journal = new Journal(journal, { ...identity, inputs: sha256(hashes.join()) });
      this.snapshot = this.journal.restore(facts.isLogged ? this.log : undefined);
    }
    // An open pool gets a random id, since two pools of one module have different tasks and must
    // not merge.
    const id = spec.isOpen || !ships
      ? crypto.randomUUID()
      : sha256(JSON.stringify([identity, listed]));
    this.manifest = { id, spec, facts, blobs: listed, timeoutMs };
  }

  /** Keeps a snapshot from one of this host's nodes. Rejects if the journal cannot be written. */
  keep(snapshot: Snapshot, nodeIndex: number): Promise<void> {
    if (!isAhead(snapshot, this.snapshot)) return this.saving;
    this.snapshot = snapshot;
    this.log = this.files.logs[nodeIndex];
    return this.saving = this.journal?.save(snapshot, this.resultsUpTo(snapshot.folded)) ??
      this.saving;
  }

  /**
   * Before a node starts: copies the results that the snapshot counts into that node's result log.
   */
  prepare(nodeIndex: number): void {
    const source = this.resultsUpTo(this.snapshot?.folded ?? 0);
    const target = this.files.logs[nodeIndex].scan();
    for (const segment of source?.from(target.length) ?? []) target.append(segment);
  }

  /** Call once the nodes have ended. Gives the job's result, with the values from the log if any. */
  finish<Finished extends JobResult>(finished: Finished): Finished {
    const { result: total, tasks, failed } = finished;
    this.log = this.files.logs.find((log) => log.scan().length >= tasks) ?? this.log;
    const log = this.resultsUpTo(tasks);
    if (this.journal !== undefined) {
      const state = { total, hasTotal: true, failed, window: NO_BYTES, isOver: true };
      this.saving = this.journal.save(toSnapshot(tasks, tasks, state), log);
    }
    // A host that was launched prints nothing, so it need not build the array.
    return log === undefined || this.settings.output ? finished : { ...finished, ...collect(log) };
  }

  /** Waits for the journal. */
  close(): Promise<void> {
    return this.saving.finally(() => this.journal?.close());
  }

  private resultsUpTo(length: number): ResultLog | undefined {
    return this.manifest?.facts.isLogged ? this.log.scan(length) : undefined;
  }

  private *chunks(blob: Extent): Generator<Uint8Array> {
    for (const chunk of chunksOf(blob)) yield readExtent(this.files.blobs, chunk);
  }
}
