import { mkdirSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { CACHE_BYTES } from "../../wire/limits.ts";
import type { ChunkCache } from "./job_blobs.ts";

function pathOf(hash: string): string {
  if (!/^[0-9a-f]{64}$/.test(hash)) throw new TypeError("Not a hash");
  return join(cacheFolder(), hash);
}

/** Removes the oldest files until the rest fit in `CACHE_BYTES`. */
function prune(folder: string): void {
  const files = readdirSync(folder).map((name) => ({ name, stats: statSync(join(folder, name)) }));
  let bytes = 0;
  for (const { name, stats } of files.sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs)) {
    if (stats.isDirectory()) continue;
    if ((bytes += stats.size) > CACHE_BYTES) rmSync(join(folder, name), { force: true });
  }
}

/**
 * Bytes written since the last `prune`, which is put off because it reads the whole folder. It
 * starts at infinity, so that the first write prunes.
 */
let unprunedBytes = Infinity;

/** Only a cache: whatever goes wrong with it, the chunk is fetched again. */
export const DISK_CACHE: ChunkCache = {
  hash: sha256,
  get(hash) {
    try {
      return new Uint8Array(readFileSync(pathOf(hash)));
    } catch {
      return undefined;
    }
  },
  put(hash, bytes) {
    try {
      const path = pathOf(hash);
      mkdirSync(join(path, ".."), { recursive: true, mode: 0o700 });
      replaceFileSync(path, [bytes]);
      if ((unprunedBytes += bytes.length) < CACHE_BYTES / 16) return;
      unprunedBytes = 0;
      prune(join(path, ".."));
    } catch {
      return;
    }
  },
};
