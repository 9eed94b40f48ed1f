import { mkdir, readdir, readFile, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { JobFailedError } from "../../wire/errors.ts";
import { replaceFile } from "../storage/atomic_file.ts";
import { writeFailure } from "../storage/file_storage.ts";
import { sha256 } from "../storage/sha256.ts";
import { isHash } from "./contents.ts";

const ignore = (): undefined => undefined;

/**
 * The chunks that a host has, each in a file that is named by its hash: a cluster's jobs and results,
 * or a joiner's cache. Anything may happen to a file, so every read is checked and nothing is
 * remembered. Calls take turns, and none blocks the thread, however long the disk takes.
 */
export class ChunkFolder {
  private last: Promise<unknown> = Promise.resolve();
  private readonly writes = new Map<string, Promise<void>>();

  constructor(private readonly folder: string, private readonly isDurable = false) {}

  /** Undefined if the chunk is gone or damaged. */
  get(hash: string): Promise<Uint8Array | undefined> {
    return this.inTurn(async () => {
      const bytes = isHash(hash)
        ? await readFile(join(this.folder, hash)).catch(ignore)
        : undefined;
      return bytes && sha256(bytes) === hash ? new Uint8Array(bytes) : undefined;
    });
  }

  /** Calls for the same chunk share one write, as when a host both computes and fetches a result. */
  put(hash: string, bytes: Uint8Array): Promise<void> {
    const written = this.writes.get(hash) ?? this.inTurn(() => this.write(hash, bytes));
    this.writes.set(hash, written);
    return written;
  }

  isWriting(hash: string): boolean {
    return this.writes.has(hash);
  }

  /** Removes all other files. `needed` is asked when the turn has come, so it need not foresee anything. */
  keepOnly(needed: () => Set<string>): Promise<void> {
    return this.inTurn(async () => {
      const names = await this.names();
      const kept = needed();
      for (const name of names) if (!kept.has(name)) await this.remove(name);
    });
  }

  /** Removes the oldest files, until the rest take at most `maxBytes`. */
  keepNewest(maxBytes: number): Promise<void> {
    return this.inTurn(async () => {
      const files = [];
      for (const name of await this.names()) {
        const { size = 0, mtimeMs = 0 } = await stat(join(this.folder, name)).catch(ignore) ?? {};
        files.push({ name, size, mtimeMs });
      }
      let bytes = 0;
      for (const { name, size } of files.sort((a, b) => b.mtimeMs - a.mtimeMs)) {
        if ((bytes += size) > maxBytes) await this.remove(name);
      }
    });
  }

  private async write(hash: string, bytes: Uint8Array): Promise<void> {
    const { folder, isDurable } = this;
    try {
      // A host may run for so long that the system clears its temporary folder away.
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await replaceFile(join(folder, hash), [bytes], { isDurable });
    } catch (error) {
      const problem = `Cannot keep a job in ${JSON.stringify(folder)}: ${writeFailure(error)}`;
      throw new JobFailedError(problem);
    } finally {
      this.writes.delete(hash);
    }
  }

  /** Those of the chunks, and of the temporary files that kills have left. */
  private async names(): Promise<string[]> {
    return (await readdir(this.folder).catch(() => [])).filter((name) => isHash(name.slice(0, 64)));
  }

  /** On a disk that has become read-only, the file stays. */
  private remove(name: string): Promise<void> {
    return rm(join(this.folder, name), { force: true }).catch(ignore);
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const done = this.last.then(work);
    this.last = done.catch(ignore);
    return done;
  }
}
