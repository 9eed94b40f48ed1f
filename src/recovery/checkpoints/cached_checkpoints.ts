/** Picks the checkpoint to restore from the files that the hosts have in their cache folders. */
import { type CachedPart, parseRun } from "../../program/checkpoints/cache.ts";
import type { CheckpointId } from "./store.ts";

/** A file, and the rank that has listed it. The other ranks of that host can read it too. */
export interface Found extends CachedPart {
  lister: number;
}

export interface Choice extends CheckpointId {
  run: string;
  /** For each part that must be read, the files that have it. */
  files: Found[][];
}

export interface Wanted {
  /** This run. */
  run: string;
  /** Whether a run that started with another number of ranks will do. */
  isAnySize: boolean;
  /** The checkpoint that the ranks know as their newest, and whose parts they have in memory. */
  newest?: CheckpointId & { inMemory: ReadonlySet<number> };
}

/**
 * The best complete checkpoint: the newest that the ranks know of, or else the last of this run, or
 * else the last of the latest earlier run. A run that was started on this host and in this folder
 * comes before any other, which may have had other input files. All ranks make the same choice.
 */
export function choose(found: Found[], { run, isAnySize, newest }: Wanted): Choice | undefined {
  if (newest !== undefined) {
    const { number, nonce, owners, inMemory } = newest;
    const own = found.filter((file) => file.number === number && file.nonce === nonce);
    const byOwner = Map.groupBy(own, ({ owner }) => owner);
    const files = owners.filter((owner) => !inMemory.has(owner)).map((owner) => byOwner.get(owner));
    if (files.every((some) => some !== undefined)) return { run, number, nonce, owners, files };
  }
  const { ranks, origin } = parseRun(run)!;
  const usable = found.filter((file) => isAnySize || parseRun(file.run)!.ranks === ranks);
  const preference = (file: Found): number[] => {
    const other = parseRun(file.run)!;
    const isNear = Number(other.origin === origin);
    return [Number(file.run === run), isNear, other.startedAtMs, other.salt, file.number];
  };
  const sorted = usable.map((file) => ({ file, keys: preference(file) }))
    .sort((a, b) => b.keys.map((key, at) => key - a.keys[at]).find((by) => by !== 0) ?? 0)
    .map(({ file }) => file);
  // A run that resumes writes the checkpoint again as its own, so parts of several runs may combine.
  const checkpoints = Map.groupBy(
    sorted,
    ({ number, nonce, count }) => `${number} ${nonce} ${count}`,
  );
  for (const parts of checkpoints.values()) {
    const byOwner = Map.groupBy(parts, ({ owner }) => owner);
    const [{ number, nonce, count }] = parts;
    if (byOwner.size !== count) continue;
    const owners = [...byOwner.keys()].sort((a, b) => a - b);
    return { run: parts[0].run, number, nonce, owners, files: [...byOwner.values()] };
  }
}
