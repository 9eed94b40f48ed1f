import { ChunkFolder } from "../../runtime/contents/chunk_folder.ts";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { CACHE_BYTES } from "../../wire/limits.ts";

/** Keeps a joiner's chunks in its cache folder. Whatever goes wrong there, they are fetched again. */
export class ChunkCache extends ChunkFolder {
  /** Pruning is put off, because it reads the whole folder. The first write prunes. */
  private unprunedBytes = Infinity;

  constructor() {
    super(cacheFolder());
  }

  override async put(hash: string, bytes: Uint8Array): Promise<void> {
    await super.put(hash, bytes).catch(() => {});
    if ((this.unprunedBytes += bytes.length) < CACHE_BYTES / 16) return;
    this.unprunedBytes = 0;
    await this.keepNewest(CACHE_BYTES);
  }
}
