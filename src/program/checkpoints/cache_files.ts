/**
 * The checkpoint files of one run in this host's cache folder:
 * `checkpoints/PROGRAM/RUN/NUMBER-NONCE-COUNT-OWNER.checkpoint`. Several nodes use the folder at
 * once, so any file may vanish at any moment. The files of another run are never removed while it
 * is alive, which its locks in `PROGRAM` show.
 */
import * as fs from "node:fs/promises";
import { join } from "node:path";
import { readRecord, writeRecord } from "../../runtime/storage/checkpoint_file.ts";
import { unlockedWarning } from "../../runtime/storage/file_lock.ts";
import { liveRuns, lockRun } from "../../runtime/storage/run_locks.ts";
import type { Pieces } from "../../runtime/storage/storage.ts";
import { CHECKPOINT_AGE_MS, EARLIER_RUNS_KEPT, FREE_DISK_BYTES } from "../../wire/limits.ts";
import { type CachedPart, type CacheWrite, parseRun } from "./cache.ts";

const FILE = /^(\d{1,15})-(\d{1,16})-(\d{1,5})-(\d{1,9})\.checkpoint(\.\d+\.tmp)?$/;

const ignore = (): undefined => undefined;
const namesIn = (folder: string): Promise<string[]> => fs.readdir(folder).catch(() => []);
const remove = (path: string): Promise<void> =>
  fs.rm(path, { recursive: true, force: true }).catch(ignore);

export class CacheFiles {
  /** The folder of all programs. */
  readonly root: string;

  constructor(cache: string, readonly program: string, readonly run: string) {
    this.root = join(cache, "checkpoints");
  }

  /**
   * Shows other runs that this one is alive, and resolves to a function that releases the lock. If
   * nothing can be locked here, it calls `warn`.
   */
  async lock(warn?: (line: string) => void): Promise<() => Promise<void>> {
    const folder = join(this.root, this.program);
    // Locks block the thread. So each is touched only once its disk has just answered.
    await namesIn(folder);
    const lock = lockRun(folder, this.run, 0o700);
    if (lock.problem !== undefined) warn?.(unlockedWarning(JSON.stringify(this.root), lock));
    return async () => {
      await namesIn(folder);
      lock.release();
      await this.removeEmptyFolders(this.program);
    };
  }

  async isAlive(run: string): Promise<boolean> {
    return (await this.otherRuns(this.program)).live.includes(run);
  }

  async list(): Promise<CachedPart[]> {
    const parts: CachedPart[] = [];
    const { ended, live } = await this.otherRuns(this.program);
    for (const run of [this.run, ...ended, ...live]) {
      const use = live.includes(run) ? { isInUse: true } : {};
      for (const name of await namesIn(this.folderOf(run))) {
        const [, ...fields] = FILE.exec(name) ?? [];
        if (fields.length === 0 || fields[4] !== undefined) continue;
        const [number, nonce, count, owner] = fields.map(Number);
        const stats = await fs.stat(join(this.folderOf(run), name)).catch(ignore);
        if (stats) parts.push({ run, number, nonce, count, owner, bytes: stats.size, ...use });
      }
    }
    return parts;
  }

  /** Throws what is wrong with the file, and removes it so that it can be written again. */
  async read(wanted: CachedPart): Promise<Uint8Array> {
    const path = this.pathOf(wanted);
    try {
      const { number, nonce, owner } = wanted;
      return (await readRecord(path, { identity: this.program, number, nonce, owner })).part;
    } catch (error) {
      if (!("code" in (error as Error))) await remove(path);
      throw error;
    }
  }

  /** `tag` must differ between all writers on this host. */
  async write(
    write: Omit<CacheWrite, "parts">,
    parts: { owner: number; loan: Pieces }[],
    tag: number,
  ): Promise<void> {
    const { number, nonce, owners, removesNumbers: [from, below] = [0, 0], removesRun } = write;
    const { run, program: identity } = this;
    const folder = this.folderOf(run);
    if (removesRun !== undefined) await remove(this.folderOf(removesRun));
    for (const name of await namesIn(folder)) {
      const older = Number(FILE.exec(name)?.[1]);
      if (older >= from && older < below) await remove(join(folder, name));
    }
    await fs.mkdir(folder, { recursive: true, mode: 0o700 });
    for (const { owner, loan } of parts) {
      const path = this.pathOf({ run, number, nonce, count: owners.length, owner });
      if (await fs.stat(path).catch(ignore)) continue;
      const { bavail, blocks, bsize } = await fs.statfs(folder);
      const spare = bavail * bsize - Math.min(FREE_DISK_BYTES, blocks * bsize / 20);
      if (blocks > 0 && spare < loan.length) throw new Error("its disk is full");
      await writeRecord(path, { identity, nonce, number, owners, owner, missing: [] }, loan, tag);
    }
  }

  /** Removes the runs of any program that have aged out, and the oldest of this command's. */
  async removeOld(): Promise<void> {
    const earlier = await this.earlierRuns();
    for (const run of earlier.slice(EARLIER_RUNS_KEPT)) await remove(this.folderOf(run));
    for (const program of await namesIn(this.root)) {
      const folder = join(this.root, program);
      for (const run of (await this.otherRuns(program)).ended) {
        const stats = await fs.stat(join(folder, run)).catch(ignore);
        if (!stats || Date.now() - stats.mtimeMs < CHECKPOINT_AGE_MS) continue;
        await remove(join(folder, run));
      }
      if (program !== this.program) await this.removeEmptyFolders(program);
    }
  }

  /**
   * After a success: removes this run, the one that it resumed, and this command's earlier ones.
   * Only then does it call `unlock`, since a run that waits to resume would take what was left.
   */
  async discard(resumedRun?: string, unlock?: () => Promise<void>): Promise<void> {
    const runs = [this.run, ...await this.earlierRuns(), ...resumedRun ? [resumedRun] : []];
    for (const run of runs) if (parseRun(run)) await remove(this.folderOf(run));
    await unlock?.();
    await this.removeEmptyFolders(this.program);
  }

  /** Whoever is the last to leave a program's folder removes it, and the locks that kills have left. */
  private async removeEmptyFolders(program: string): Promise<void> {
    const folder = join(this.root, program);
    for (const run of (await this.otherRuns(program)).ended) {
      await fs.rmdir(join(folder, run)).catch(ignore);
    }
    await fs.rmdir(folder).catch(ignore);
  }

  private async otherRuns(program: string): Promise<{ ended: string[]; live: string[] }> {
    const folder = join(this.root, program);
    const runs = (await namesIn(folder)).filter((run) => run !== this.run && parseRun(run));
    // This call blocks. It comes second, so that a disk which hangs does so in the one above.
    const locked = liveRuns(folder);
    return {
      ended: runs.filter((run) => !locked.has(run)),
      live: runs.filter((run) => locked.has(run)),
    };
  }

  /** The ended runs that started before this one in its folder and at its size, newest first. */
  async earlierRuns(): Promise<string[]> {
    const own = parseRun(this.run)!;
    return (await this.otherRuns(this.program)).ended.filter((run) => {
      const { origin, ranks, startedAtMs } = parseRun(run)!;
      return origin === own.origin && ranks === own.ranks && startedAtMs < own.startedAtMs;
    }).sort((a, b) => parseRun(b)!.startedAtMs - parseRun(a)!.startedAtMs);
  }

  folderOf(run: string): string {
    return join(this.root, this.program, run);
  }

  private pathOf({ run, number, nonce, count, owner }: Omit<CachedPart, "bytes">): string {
    return join(this.folderOf(run), `${number}-${nonce}-${count}-${owner}.checkpoint`);
  }
}
