/**
 * The default store. Its first level is a copy in another node's memory. Its second is the hosts'
 * cache folders: once a checkpoint is complete, each part is written on its own host, and on that
 * of its copy, while the ranks go on.
 *
 * It guarantees that the cache folders together always hold a complete checkpoint, once they have
 * held one. The ranks learn in each checkpoint's census whether all have finished the last write.
 * Only then are older files removed, and only then does the next write begin. So all ranks write
 * the same checkpoints, and skip the same.
 *
 * A large part that is on disk leaves memory when the next checkpoint begins, which halves the
 * memory that saving takes. A failure just then is recovered from disk.
 */
import {
  type CacheWrite,
  type CheckpointCache,
  parseRun,
} from "../../program/checkpoints/cache.ts";
import { SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { type Choice, choose, type Found } from "./cached_checkpoints.ts";
import type { Census } from "./census.ts";
import { MemoryStore } from "./memory_store.ts";
import { LARGE_PART_BYTES, PartBuffers } from "./part_buffers.ts";
import type { CheckpointId, CheckpointStore, Recovered, Round } from "./store.ts";

/** This rank's share of writing one checkpoint to the cache folders. */
interface Write {
  number: number;
  /** Set when it has ended. */
  isWritten?: boolean;
  ended: Promise<boolean>;
  /** The checkpoint was restored, so its files may be the only ones that are complete. */
  isRestored: boolean;
}

/** One host may know that a run is alive, and another only have its files. */
function runsInUse(found: Found[]): Set<string> {
  return new Set(found.filter(({ isInUse }) => isInUse).map(({ run }) => run));
}

export class TwoLevelStore implements CheckpointStore {
  readonly buffers: PartBuffers;
  /** The earlier run that this one has resumed, if this rank has seen that. */
  resumedRun: string | undefined;
  /** Whether the next `recover` is the first of the run, when it has no files of its own yet. */
  isAtStart = false;
  private readonly memory: MemoryStore;
  private last: Write | undefined;
  /** The last checkpoint that some host has failed to write. Its files go when another does. */
  private failedNumber: number | undefined;
  private restored: CheckpointId | undefined;

  constructor(
    private readonly cache: CheckpointCache,
    private readonly isElastic: boolean,
    private readonly notify: (text: string) => void,
  ) {
    this.buffers = new PartBuffers((bytes) => cache.allocate(bytes));
    this.memory = new MemoryStore(1, false, this.buffers);
  }

  /** This rank's contribution to a census. */
  get status(): Census {
    const { last } = this;
    return {
      isWriting: last && last.isWritten === undefined,
      hasWriteFailed: last?.isWritten === false,
    };
  }

  /** Resolves, once this rank's last write has ended, to whether it has succeeded. */
  async flushed(): Promise<boolean> {
    return await this.last?.ended ?? false;
  }

  /** Frees the buffer of this rank's own last part for the next, if that part is on disk. */
  makeRoom(id: number): void {
    if (this.last?.isWritten) this.evict((owner) => owner === id);
  }

  save(epoch: Epoch, number: number, part: Uint8Array, round: Round): Promise<void> {
    if (!round.isWriting && !round.hasWriteFailed) this.evict(() => true);
    return this.memory.save(epoch, number, part, round);
  }

  commit(epoch: Epoch, number: number, round: Round): void {
    const { last } = this;
    this.memory.commit(epoch, number);
    // The write is queued, and not skipped, if a host cannot wait for the next checkpoint, or if the
    // one under way only repeats what was restored.
    if (round.isWriting && !round.isLeaving && !last?.isRestored) return;
    let removals: Pick<CacheWrite, "removesNumbers" | "removesRun"> = {};
    if (last !== undefined && !round.isWriting && !round.hasWriteFailed) {
      removals = { removesNumbers: [0, last.number], removesRun: this.resumedRun };
    } else if (last !== undefined && round.hasWriteFailed && !last.isRestored) {
      removals = { removesNumbers: [this.failedNumber ?? last.number, last.number] };
    }
    this.failedNumber = round.hasWriteFailed && !last?.isRestored ? last?.number : undefined;
    this.write(epoch, { number, nonce: epoch.nonce, owners: epoch.livingIds }, false, removals);
  }

  /** Tries memory first. If the newest checkpoint is gone, it goes back as far as it must. */
  async recover(epoch: Epoch, newest: CheckpointId | undefined): Promise<Recovered | undefined> {
    const inMemory = await this.memory.recover(epoch, newest).catch((error: SkeinError) => {
      if (error.code !== "DATA_LOST") throw error;
    });
    const mayBeOnDisk = !this.isAtStart || this.cache.resumes !== undefined;
    const found = inMemory ?? (mayBeOnDisk ? await this.recoverFromDisk(epoch, newest) : undefined);
    this.restored = found && { number: found.number, nonce: found.nonce, owners: found.owners };
    return found;
  }

  /** Also writes what was restored, so that it is again on two hosts' disks. */
  prune(epoch: Epoch): void {
    this.memory.prune();
    this.last = this.failedNumber = undefined;
    if (this.restored !== undefined) this.write(epoch, this.restored, true);
  }

  /** The supervisor has the files removed, once it knows that the whole program has succeeded. */
  discard(): void {
    this.memory.discard();
  }

  private evict(picks: (owner: number) => boolean): void {
    this.memory.drop((number, { owner }, { length }) =>
      number === this.last?.number && length >= LARGE_PART_BYTES && picks(owner)
    );
  }

  private write(epoch: Epoch, id: CheckpointId, isRestored: boolean, removals = {}): void {
    const hostOf = (rank: number): number => epoch.control.placeOf(rank).host;
    // A copy from this same host would only be the same file again.
    const parts = this.memory.wholeParts(id.number).filter(([owner]) => {
      const holder = epoch.adopterOf(owner);
      return holder === epoch.rank || hostOf(holder) !== hostOf(epoch.rank);
    });
    const { promise: ended, resolve } = Promise.withResolvers<boolean>();
    const write: Write = this.last = { number: id.number, ended, isRestored };
    for (const [, bytes] of parts) this.buffers.hold(bytes);
    this.cache.write({ ...id, ...removals, parts }, (isWritten) => {
      for (const [, bytes] of parts) this.buffers.release(bytes);
      resolve(write.isWritten = isWritten);
    });
  }

  private async recoverFromDisk(
    epoch: Epoch,
    known?: CheckpointId,
  ): Promise<Recovered | undefined> {
    const { control } = epoch;
    const { cache, memory } = this;
    const survey = await this.survey(epoch, known);
    const { inMemory } = survey;
    const newest = known && { ...known, inMemory };
    const wanted = { run: cache.run, isAnySize: this.isElastic, newest };
    let { found } = survey;
    const liveChoice = (): string | undefined => {
      const best = this.isAtStart && cache.resumes ? choose(found, wanted) : undefined;
      return best && runsInUse(found).has(best.run) ? best.run : undefined;
    };
    // A run whose supervisor has just vanished looks alive for a while.
    const awaited = liveChoice();
    if (awaited !== undefined) {
      this.notify(`waiting one failure timeout for the end of ${this.describeRun(awaited)}`);
      found = (await this.survey(epoch, known, awaited)).found;
    }
    const alive = liveChoice();
    if (alive !== undefined) {
      const remedy = "End it first. If this run is another one, give each a --run-name";
      throw new SkeinError(
        "UNRECOVERABLE",
        `Cannot resume ${this.describeRun(alive)}: it is still alive. ${remedy}`,
      );
    }
    const inUse = runsInUse(found);
    found = found.filter(({ run }) => !inUse.has(run));
    for (;;) {
      const choice = choose(found, wanted);
      const isTaken = choice !== undefined && (choice.run === cache.run || cache.resumes === true);
      if (!isTaken) return void this.explain(epoch, known, undefined, choice);
      const { number, nonce, owners, run } = choice;
      const isFallback = number !== known?.number || nonce !== known.nonce;
      // Another try at this number must not mix with the parts that are read now.
      if (isFallback) memory.drop((other) => other === number);
      if (number === known?.number && isFallback) inMemory.clear();
      const unreadable = (await control.allgather(await this.read(epoch, choice))).flat();
      if (unreadable.every((file) => file === undefined)) {
        if (run !== cache.run) this.resumedRun = run;
        if (isFallback) this.explain(epoch, known, choice);
        return { ...(await memory.recover(epoch, { number, nonce, owners }))!, isFallback };
      }
      const bad = new Set(unreadable.map((file) => JSON.stringify(file)));
      found = found.filter((file) => !bad.has(JSON.stringify(file)));
    }
  }

  /** The files on all hosts, and the owners whose part of `known` is in some rank's memory. */
  private async survey(
    epoch: Epoch,
    known?: CheckpointId,
    afterRun?: string,
  ): Promise<{ found: Found[]; inMemory: Set<number> }> {
    const { control, rank, living } = epoch;
    const { host } = control.placeOf(rank);
    const isLister = living.find((other) => control.placeOf(other).host === host) === rank;
    const all = await control.allgather({
      files: isLister ? await epoch.race(this.cache.list(afterRun)) : [],
      held: known ? this.memory.wholeParts(known.number).map(([owner]) => owner) : [],
    });
    return {
      found: all.flatMap((one, lister) => one?.files.map((file) => ({ ...file, lister })) ?? []),
      inMemory: new Set(all.flatMap((one) => one?.held ?? [])),
    };
  }

  /**
   * Reads this rank's share of the files into memory, and returns those that it cannot read. A part
   * is read by the rank that needs it, if that rank's host has it.
   */
  private async read(epoch: Epoch, { number, files }: Choice): Promise<Found[]> {
    const hostOf = (rank: number): number => epoch.control.placeOf(rank).host;
    const unreadable: Found[] = [];
    for (const copies of files) {
      const adopter = epoch.adopterOf(copies[0].owner);
      const near = copies.find(({ lister }) => hostOf(lister) === hostOf(adopter));
      const file = near ?? copies[0];
      if ((near ? adopter : file.lister) !== epoch.rank) continue;
      const into = this.buffers.take(file.bytes);
      const reading = this.cache.read(file, into);
      try {
        const length = await epoch.race(reading);
        if (length === undefined) unreadable.push(file);
        else this.memory.putWhole(number, file.owner, into.subarray(0, length));
      } finally {
        // After a failure, the node may still be filling the buffer.
        reading.then(() => this.buffers.release(into));
      }
    }
    return unreadable;
  }

  private describeRun(run: string): string {
    const { startedAtMs, origin } = parseRun(run)!;
    const time = new Date(startedAtMs).toISOString().replace(/\.\d+/, "");
    const isNear = origin === parseRun(this.cache.run)!.origin;
    return `the run that started at ${time}${
      isNear ? "" : " in another folder or on another host"
    }`;
  }

  /** Says where the program goes on from, unless that is just what the user would expect. */
  private explain(epoch: Epoch, lost?: CheckpointId, taken?: Choice, offered?: Choice): void {
    if (epoch.rank !== epoch.living[0]) return;
    const { run, resumes } = this.cache;
    const describe = (choice: Choice): string => {
      const whose = choice.run === run ? "" : ` of ${this.describeRun(choice.run)}`;
      return `checkpoint ${choice.number}${whose}`;
    };
    if (lost !== undefined) {
      const target = taken ? describe(taken) : "its start";
      this.notify(`checkpoint ${lost.number} is lost, so the program goes back to ${target}`);
    } else if (taken !== undefined) this.notify(`resuming from ${describe(taken)}`);
    else if (this.isAtStart && offered !== undefined) {
      this.notify(`starting afresh. With --resume it would go on from ${describe(offered)}`);
    } else if (this.isAtStart && resumes) {
      const what = `this code, arguments${this.isElastic ? "" : " and number of ranks"}`;
      this.notify(`starting afresh: these hosts have no complete checkpoint of ${what}`);
    }
  }
}
