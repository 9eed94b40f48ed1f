import { type Extent, readExtent, type Storage } from "../../runtime/storage/storage.ts";
import { BLOB_CHUNK_BYTES } from "../../wire/limits.ts";
import type { BlobName, Manifest } from "../protocol.ts";

/** How a node checks chunks, and where it keeps them between jobs. */
export interface ChunkCache {
  hash(bytes: Uint8Array): string;
  get?(hash: string): Uint8Array | undefined;
  put?(hash: string, bytes: Uint8Array): void;
}

/** The pieces in which a blob is hashed and sent. */
export function chunksOf({ offset, length }: Extent): Extent[] {
  return Array.from({ length: Math.ceil(length / BLOB_CHUNK_BYTES) }, (_, at) => ({
    offset: offset + at * BLOB_CHUNK_BYTES,
    length: Math.min(BLOB_CHUNK_BYTES, length - at * BLOB_CHUNK_BYTES),
  }));
}

/**
 * The code, inputs and data of a job, as far as a node has them. Chunks are numbered through all
 * blobs, and lie at the same offsets on every host.
 */
export class JobBlobs {
  /** The chunks that this node needs and does not have. */
  readonly missing = new Set<number>();
  private readonly chunks: (Extent & { hash: string; isStored: boolean })[] = [];

  /** With `isStored`, an earlier node has put all the needed blobs into `storage`. */
  constructor(
    manifest: Manifest,
    needed: readonly BlobName[],
    private readonly storage: Storage,
    private readonly cache: ChunkCache,
    isStored: boolean,
  ) {
    for (const [name, blob] of Object.entries(manifest.blobs)) {
      const isNeeded = needed.includes(name as BlobName);
      chunksOf(blob).forEach((chunk, at) => {
        if (isNeeded && !isStored) this.missing.add(this.chunks.length);
        this.chunks.push({ ...chunk, hash: blob.hashes[at], isStored: isNeeded && isStored });
      });
    }
  }

  read(number: number): Uint8Array | undefined {
    const chunk = this.chunks[number];
    return chunk?.isStored ? readExtent(this.storage, chunk) : undefined;
  }

  /** Takes a chunk from another node. Returns false if it is not what the manifest names. */
  add(number: number, bytes: Uint8Array): boolean {
    if (!this.store(number, bytes)) return false;
    this.cache.put?.(this.chunks[number].hash, bytes);
    return true;
  }

  /** Takes a chunk from the cache, and returns whether it was there. */
  addCached(number: number): boolean {
    const cached = this.cache.get?.(this.chunks[number].hash);
    return cached !== undefined && this.store(number, cached);
  }

  private store(number: number, bytes: Uint8Array): boolean {
    const chunk = this.chunks[number];
    if (this.cache.hash(bytes) !== chunk.hash) return false;
    this.storage.write(chunk.offset, bytes);
    chunk.isStored = true;
    this.missing.delete(number);
    return true;
  }
}
