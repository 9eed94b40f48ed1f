import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { withIoError } from "../../mpi/io/disk.ts";
import type { RunLabel } from "../../program/checkpoints/cache.ts";
import {
  type CheckpointRecord,
  readRecordSync,
  writeRecordSync,
} from "../../runtime/storage/checkpoint_file.ts";
import { type FileLock, unlockedWarning } from "../../runtime/storage/file_lock.ts";
import { liveRuns, lockRun } from "../../runtime/storage/run_locks.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";
import { RUN_ENDING_MS } from "../../wire/limits.ts";
import type { Epoch } from "../resilient/epoch.ts";
import type { CheckpointId, CheckpointStore, Recovered } from "./store.ts";

/** A file in the directory, with what its name says about it. */
interface Entry {
  name: string;
  prefix: string;
  number: number;
  owner: number;
}

const POLL_MS = 100;

/** What a rank found of one checkpoint. */
type RecordSummary = Pick<CheckpointRecord, "nonce" | "owners" | "missing">;

/**
 * Keeps the last two checkpoints as files, one for each rank. A checkpoint counts only if every
 * owner's file is valid and has the same nonce, so a torn one is skipped for the one before.
 *
 * Each rank holds a lock in the directory, which keeps out other runs of the same program.
 */
export class DirectoryStore implements CheckpointStore {
  private prefix = "";
  private identity = "";
  private hasLooked = false;
  private lock: FileLock | undefined;

  /** Without a `label`, as in the simulator, nothing is locked. */
  constructor(private readonly folder: string, private readonly label: RunLabel | undefined) {}

  /** Sets the program's identity. Other programs' checkpoints in the directory are left alone. */
  identify(identity: string): void {
    this.identity = identity;
    this.prefix = sha256(identity).slice(0, 12);
  }

  save(epoch: Epoch, number: number, part: Uint8Array): Promise<void> {
    return Promise.resolve(this.write(epoch, number, part, []));
  }

  /** `missing` are the owners that have died without saving. */
  write(epoch: Epoch, number: number, part: Uint8Array, missing: number[]): void {
    const owner = epoch.ids[epoch.rank];
    const { nonce, livingIds: owners } = epoch;
    const record = { identity: this.identity, nonce, number, owners, owner, missing, part };
    this.io("write a checkpoint in", () => writeRecordSync(this.pathOf(number, owner), record));
  }

  commit(epoch: Epoch, number: number): void {
    this.remove((entry) =>
      epoch.adopterOf(entry.owner) === epoch.rank &&
      (entry.number < number - 1 || (entry.number <= number && entry.name.endsWith(".tmp")))
    );
  }

  /** Tries the checkpoints that any rank can see, newest first, until one is complete. */
  async recover(epoch: Epoch, newest: CheckpointId | undefined): Promise<Recovered | undefined> {
    const { control, rank, living } = epoch;
    const entries = this.list().filter(({ name }) => !name.endsWith(".tmp"));
    const own = entries.filter(({ prefix }) => prefix === this.prefix);
    if (rank === living[0] && !this.hasLooked && own.length < entries.length) {
      this.warn("checkpoints of another program, size or arguments are skipped");
    }
    this.hasLooked = true;
    for (let below = Infinity;;) {
      const seen = own.reduce((top, { number }) => number < below ? Math.max(top, number) : top, 0);
      const number = below = await control.allreduce(seen, "max");
      if (number === 0) break;
      const recovered = await this.load(epoch, number, own);
      if (rank === living[0] && recovered === undefined) {
        this.warn(`checkpoint ${number} is not whole, and is skipped`);
      } else if (rank === living[0] && newest === undefined) {
        this.warn(`resuming from checkpoint ${number}`);
      }
      if (recovered !== undefined) return recovered;
    }
    if (newest === undefined) return undefined;
    const where = JSON.stringify(this.folder);
    const text =
      `Checkpoint ${newest.number} is lost: not every rank can read its part in ${where}`;
    throw new SkeinError("DATA_LOST", `${text}. Do all hosts share that directory?`);
  }

  prune(): void {}

  discard(): void {
    this.remove(() => true);
  }

  /** Call when the rank leaves the program, in whatever way. */
  unlock(): void {
    if (this.lock === undefined) return;
    this.lock.release();
    // This clears away the locks of ranks that were killed.
    liveRuns(this.folder);
  }

  /** Takes this rank's lock. A run that `isAtStart` gives way to one that is there, by throwing. */
  async keepOthersOut(epoch: Epoch, isAtStart: boolean): Promise<void> {
    const { folder, label, prefix } = this;
    if (label === undefined || this.lock !== undefined) return;
    const own = `${prefix}-${sha256(label.jobId ?? label.run).slice(0, 12)}`;
    const isOther = (run: string): boolean => run.startsWith(`${prefix}-`) && run !== own;
    // Of two runs that start at once, at least one sees the other, since each locks before it looks.
    this.lock = lockRun(folder, own);
    if (this.lock.problem !== undefined && isAtStart && epoch.rank === epoch.living[0]) {
      console.error(`skein: ${unlockedWarning(JSON.stringify(folder), this.lock)}`);
    }
    // The ranks of a command that has just been killed take a moment to end.
    for (let waitedMs = 0; isAtStart && [...liveRuns(folder)].some(isOther); waitedMs += POLL_MS) {
      if (waitedMs >= RUN_ENDING_MS) {
        const problem = `Cannot keep checkpoints in ${JSON.stringify(folder)}`;
        const remedy = "End it first. If this run is another one, give each a --run-name";
        throw new SkeinError(
          "UNRECOVERABLE",
          `${problem}: a run of the same program is using it. ${remedy}`,
        );
      }
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }

  /** Each rank reads the parts that it adopts, and all check that together they are complete. */
  private async load(epoch: Epoch, number: number, own: Entry[]): Promise<Recovered | undefined> {
    const records = own
      .filter((entry) => entry.number === number && epoch.adopterOf(entry.owner) === epoch.rank)
      .flatMap((entry) => this.read(entry) ?? []);
    const all = await epoch.control.allgather(
      records.map(({ owner, nonce, owners, missing }) => [owner, { nonce, owners, missing }]),
    ) as ([number, RecordSummary][] | undefined)[];
    const found = new Map(all.flatMap((pairs) => pairs ?? []));
    // Files of an earlier attempt at this number may remain, so the nonces must match too.
    const whole = [...found.values()].find(({ nonce, owners, missing }) =>
      owners.every((owner) => missing.includes(owner) || found.get(owner)?.nonce === nonce)
    );
    if (whole === undefined) return undefined;
    const parts = records.filter(({ nonce }) => nonce === whole.nonce);
    return { ...whole, number, parts: new Map(parts.map(({ owner, part }) => [owner, part])) };
  }

  private read({ name, number, owner }: Entry): CheckpointRecord | undefined {
    try {
      return readRecordSync(join(this.folder, name), { identity: this.identity, number, owner });
    } catch (error) {
      this.warn(`${name} is skipped: ${messageOf(error)}`);
    }
  }

  private pathOf(number: number, owner: number): string {
    return join(this.folder, `${this.prefix}-${number}-${owner}.checkpoint`);
  }

  private list(): Entry[] {
    const names = this.io("read", () => {
      try {
        return readdirSync(this.folder);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "ENOENT") return [];
        throw error;
      }
    });
    return names.flatMap((name) => {
      const [, prefix, number, owner] =
        /^([0-9a-f]{12})-(\d{1,15})-(\d{1,6})\.checkpoint(\.\d+\.tmp)?$/.exec(name) ?? [];
      return prefix ? { name, prefix, number: Number(number), owner: Number(owner) } : [];
    });
  }

  private remove(isDue: (entry: Entry) => boolean): void {
    for (const entry of this.list()) {
      if (entry.prefix !== this.prefix || !isDue(entry)) continue;
      this.io("clear", () => rmSync(join(this.folder, entry.name), { force: true }));
    }
  }

  private io<T>(action: string, work: () => T): T {
    return withIoError(action, this.folder, work);
  }

  private warn(text: string): void {
    console.error(`skein: in ${JSON.stringify(this.folder)}, ${text}`);
  }
}
