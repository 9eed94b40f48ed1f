import { ChunkFolder } from "../../runtime/contents/chunk_folder.ts";
import type { Contents } from "../../runtime/contents/contents.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { within } from "../../wire/deadline.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { CONTENT_CHUNK_BYTES } from "../../wire/limits.ts";
import { DISK_IS_SILENT, DISK_STALL_MS } from "../state/replica.ts";
import type { ClusterJournal } from "./journal.ts";

/** Rejects if a disk takes too long over `work`, so that another host can take this one's place. */
export async function inTime<T>(work: Promise<T>): Promise<T> {
  const answer = await within(DISK_STALL_MS, work.then((value) => ({ value })));
  if (answer === undefined) throw new JobFailedError(DISK_IS_SILENT);
  return answer.value;
}

/** The contents of a cluster's jobs and results on one host. */
export class HostDisk extends ChunkFolder {
  /** The results that attempts are writing or have just written, and that so belong to no job yet. */
  private readonly pending = new Set<Contents>();
  private isSweepDue = false;

  /** `lost` is told of each chunk that should have been here. */
  constructor(
    folder: string,
    readonly journal: ClusterJournal | undefined,
    private readonly lost: (hash: string) => void,
  ) {
    super(folder, journal !== undefined);
  }

  /** For a chunk of a listed job. Rejects if it cannot be had. */
  async read(hash: string): Promise<Uint8Array> {
    const bytes = await inTime(this.get(hash));
    if (bytes !== undefined) return bytes;
    this.lost(hash);
    throw new JobFailedError("This host's copy of the job is damaged");
  }

  /** Copies contents to the start of `target`. */
  async load({ hashes }: Contents, target: Pick<Storage, "write">): Promise<void> {
    for (const [at, hash] of hashes.entries()) {
      target.write(at * CONTENT_CHUNK_BYTES, await this.read(hash));
    }
  }

  /** Stores the pieces laid end to end. They are safe from sweeps until `release`. */
  async store(pieces: Iterable<Uint8Array>): Promise<Contents> {
    const contents: Contents = { bytes: 0, hashes: [] };
    const chunk = new Uint8Array(CONTENT_CHUNK_BYTES);
    const add = (bytes: Uint8Array): Promise<void> => {
      contents.hashes.push(sha256(bytes));
      // The disk may still be reading the bytes after it has been given up.
      return inTime(this.put(contents.hashes.at(-1)!, bytes.slice()));
    };
    this.pending.add(contents);
    try {
      for (let piece of pieces) {
        while (piece.length > 0) {
          const filled = contents.bytes % chunk.length;
          const fitting = piece.subarray(0, chunk.length - filled);
          chunk.set(fitting, filled);
          contents.bytes += fitting.length;
          piece = piece.subarray(fitting.length);
          if (contents.bytes % chunk.length === 0) await add(chunk);
        }
      }
      if (contents.bytes % chunk.length > 0) {
        await add(chunk.subarray(0, contents.bytes % chunk.length));
      }
      return contents;
    } catch (error) {
      this.release(contents);
      throw error;
    }
  }

  release(contents: Contents): void {
    this.pending.delete(contents);
  }

  sweep(kept: () => Set<string>): void {
    if (this.isSweepDue) return;
    this.isSweepDue = true;
    this.keepOnly(() => {
      this.isSweepDue = false;
      return new Set([...kept(), ...[...this.pending].flatMap(({ hashes }) => hashes)]);
    });
  }
}
