import { mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { writeFailure } from "../../runtime/storage/file_storage.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { CLUSTER_CHUNK_BYTES } from "../../wire/limits.ts";
import type { ChunkStore } from "../state/downloads.ts";
import { type Contents, isHash } from "../state/orders.ts";

/**
 * The code, data and results of a cluster's jobs on one host: a file for each chunk, named by its
 * hash.
 */
export class ChunkFolder implements ChunkStore {
  private readonly hashes = new Set<string>();
  /** The chunks of results that are still being written, and so belong to no job yet. */
  private readonly unfinished = new Set<Contents>();

  constructor(private readonly folder: string, private readonly isDurable: boolean) {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(folder)) {
      if (isHash(name)) this.hashes.add(name);
      else if (/^[0-9a-f]{64}\.\d+\.tmp$/.test(name)) this.remove(name);
    }
  }

  has(hash: string): boolean {
    return this.hashes.has(hash);
  }

  get(hash: string): Uint8Array | undefined {
    if (!this.hashes.has(hash)) return undefined;
    try {
      const bytes = new Uint8Array(readFileSync(join(this.folder, hash)));
      if (sha256(bytes) === hash) return bytes;
      this.remove(hash);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") this.hashes.delete(hash);
    }
    return undefined;
  }

  put(bytes: Uint8Array): string {
    const { folder, isDurable } = this;
    const hash = sha256(bytes);
    if (this.hashes.has(hash)) return hash;
    try {
      // A host may run for so long that the system clears its temporary folder away.
      mkdirSync(folder, { recursive: true, mode: 0o700 });
      replaceFileSync(join(folder, hash), [bytes], { isDurable });
    } catch (error) {
      const problem = `Cannot keep a job in ${JSON.stringify(folder)}: ${writeFailure(error)}`;
      throw new JobFailedError(problem);
    }
    this.hashes.add(hash);
    return hash;
  }

  keepOnly(needed: Set<string>): void {
    const pending = new Set([...this.unfinished].flatMap(({ hashes }) => hashes));
    for (const hash of this.hashes) if (!needed.has(hash) && !pending.has(hash)) this.remove(hash);
  }

  /** Copies contents to the start of `target`, with pauses that let heartbeats through. */
  async read({ hashes }: Contents, target: Pick<Storage, "write">): Promise<void> {
    for (const [at, hash] of hashes.entries()) {
      const bytes = this.get(hash);
      if (bytes === undefined) throw new JobFailedError("This host's copy of the job is damaged");
      target.write(at * CLUSTER_CHUNK_BYTES, bytes);
      if (at % 16 === 15) await setImmediate();
    }
  }

  /**
   * Stores the pieces laid end to end. `claim` must give them to a job, or they are removed again.
   */
  async write(pieces: Iterable<Uint8Array>, claim: (contents: Contents) => void): Promise<void> {
    const contents: Contents = { bytes: 0, hashes: [] };
    const chunk = new Uint8Array(CLUSTER_CHUNK_BYTES);
    this.unfinished.add(contents);
    try {
      for (let piece of pieces) {
        while (piece.length > 0) {
          const filled = contents.bytes % chunk.length;
          const fitting = piece.subarray(0, chunk.length - filled);
          chunk.set(fitting, filled);
          contents.bytes += fitting.length;
          piece = piece.subarray(fitting.length);
          if (contents.bytes % chunk.length > 0) continue;
          contents.hashes.push(this.put(chunk));
          await setImmediate();
        }
      }
      const rest = chunk.subarray(0, contents.bytes % chunk.length);
      if (rest.length > 0) contents.hashes.push(this.put(rest));
      claim(contents);
    } finally {
      this.unfinished.delete(contents);
    }
  }

  private remove(name: string): void {
    this.hashes.delete(name);
    try {
      rmSync(join(this.folder, name), { force: true });
    } catch {
      // On a disk that has become read-only, the file stays and is not used.
    }
  }
}
