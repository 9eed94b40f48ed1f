import { ignore } from "../../collectives/call.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { RankExitedError, SkeinError } from "../../wire/errors.ts";
import { Queue } from "../../wire/queue.ts";
import type { CommDescriptor } from "../resilient/comm_descriptor.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { isFailure } from "../scope/failure_scope.ts";
import { RAISED, type StoredResult, storeResult, valueOf } from "./collective_result.ts";
import { type LogChannel, LogTag, WINDOW_BYTES } from "./log_channel.ts";
import type { SenderLog } from "./sender_log.ts";

/** What the ranks told each other at the start of an epoch. */
export interface EpochProgress {
  /** For each rank, how many collectives it has finished on each communicator. */
  progress: Map<number, number>[];
  lost: number[];
}

/**
 * The collectives of one communicator. They run one at a time, so that a count says how far a rank
 * has got, and one that a failure interrupts runs again in the next epoch.
 *
 * Under rollback "local" (`replays` is true), every result is logged. A rank that is behind fetches
 * results from the rank that is furthest ahead.
 *
 * Under rollback "none", every collective ends with a barrier. Once one rank has passed it, all
 * ranks hold the result. After a member's death, the first collective whose barrier no rank has
 * passed raises on all survivors.
 */
export class CollectiveLog {
  /** How many collectives have ended on this rank; under rollback "local", since the checkpoint. */
  done = 0;
  pending = 0;
  private tail: Promise<unknown> = Promise.resolve();
  private real: { epoch: Epoch; comm: Communicator } | undefined;
  private results: StoredResult[] = [];
  /** The member that had finished the most collectives at the start of the epoch. */
  private furthest = { rank: 0, done: 0 };
  private fetched = new Queue<StoredResult>();
  private onFetched: (() => void) | undefined;
  /** Under rollback "none": the result of the collective whose closing barrier is under way. */
  private held: unknown;
  /**
   * Under rollback "none": the collectives that must raise `ProcFailedError`. Maps a collective's
   * position in the order of calls to the lost ranks that its error names.
   */
  private readonly raises = new Map<number, number[]>();
  /**
   * For each member whose body (the user's function) has returned, how many collectives it had
   * finished.
   */
  private readonly finished = new Map<number, number>();
  private onFinished: (() => void) | undefined;

  private readonly channel: LogChannel;

  constructor(private readonly descriptor: CommDescriptor, private readonly log: SenderLog) {
    this.channel = log.channel;
  }

  /** The plain communicator that carries these collectives in an epoch. */
  commIn(epoch: Epoch): Communicator {
    const { name, members, options } = this.descriptor;
    if (this.real?.epoch !== epoch) this.real = { epoch, comm: epoch.open(name, members, options) };
    return this.real.comm;
  }

  /** Runs a collective after the earlier ones, and runs it again if a failure interrupts it. */
  call<T>(collective: (comm: Communicator) => Promise<T>): Promise<T> {
    const start = (): Promise<T> => this.perform(collective).finally(() => this.pending--);
    const promise = this.pending++ === 0 ? start() : this.tail.then(start);
    this.tail = promise.catch(ignore);
    return promise;
  }

  startEpoch({ progress, lost: all }: EpochProgress): void {
    const { name, members } = this.descriptor;
    const lost = all.filter((rank) => members.includes(rank));
    const counts = members.map((rank) => ({ rank, done: progress[rank]?.get(name) ?? 0 }));
    this.furthest = counts.reduce((a, b) => b.done > a.done ? b : a);
    this.fetched = new Queue();
    this.finished.clear();
    if (this.channel.replays || lost.length === 0) return;
    const { done } = this.furthest;
    if (lost.includes(this.channel.lastEpoch.rank)) this.done = done + 1;
    else this.raises.set(done, [...new Set([...this.raises.get(done) ?? [], ...lost])]);
  }

  /**
   * Throws if the next collective must raise because a member was lost or has returned. A
   * checkpoint is checked in the same way.
   */
  checkNext(): void {
    const { members } = this.descriptor;
    const lost = this.raises.get(this.done);
    if (lost !== undefined) {
      this.raises.delete(this.done++);
      throw this.log.reportLoss(members, lost);
    }
    if (this.finished.size === 0) return;
    const exited = [...this.finished].filter(([, done]) => done <= this.done);
    if (exited.length > 0) throw new RankExitedError(exited.map(([rank]) => members.indexOf(rank)));
  }

  /** Waits for `work`, but raises if it needs a member whose body has returned. */
  unlessFinished<T>(work: Promise<T>): Promise<T> {
    if (this.channel.replays) return work;
    return new Promise((resolve, reject) => {
      work.then(resolve, reject);
      this.onFinished = () => Promise.try(() => this.checkNext()).catch(reject);
    });
  }

  memberFinished(rank: number, done: number): void {
    if (!this.descriptor.members.includes(rank)) return;
    this.finished.set(rank, done);
    this.onFinished?.();
  }

  /** Sends a rank that is behind about `WINDOW_BYTES` of results, starting at the number `from`. */
  serve(dest: number, from: number): void {
    let end = from;
    for (let bytes = 0; bytes < WINDOW_BYTES && end < this.results.length; end++) {
      bytes += this.results[end].cost;
    }
    this.channel.send(LogTag.Results, dest, [this.descriptor.name, this.results.slice(from, end)]);
  }

  receive(results: StoredResult[]): void {
    for (const result of results) this.fetched.push(result);
    this.onFetched?.();
  }

  advance(): void {
    if (!this.channel.replays) return;
    [this.done, this.results, this.furthest] = [0, [], { rank: 0, done: 0 }];
  }

  private async perform<T>(collective: (comm: Communicator) => Promise<T>): Promise<T> {
    const { channel } = this;
    for (;;) {
      const stable = this.log.determinants.whenStable();
      if (stable !== undefined) await stable;
      const epoch = !channel.isClosed && channel.epoch || await channel.ready();
      this.checkNext();
      try {
        const isBehind = this.done < this.furthest.done;
        if (isBehind && !channel.replays) return this.end(this.held as T);
        if (isBehind) {
          if (this.fetched.length > 0) return this.replay();
          await this.fetch(epoch);
          continue;
        }
        const comm = this.commIn(epoch);
        const result = await this.unlessFinished(collective(comm));
        if (epoch.isBroken) continue;
        if (!channel.replays) {
          this.held = result;
          await comm.barrier();
        }
        // Once the epoch is broken, the other ranks may have been told `done`, so it must not
        // change.
        if (!epoch.isBroken) return this.end(result);
      } catch (error) {
        // A call that raises counts on every member, unless one has returned without making it.
        const lacksMember = error instanceof RankExitedError && this.finished.size > 0;
        if (!isFailure(error) && !lacksMember && this.done >= this.furthest.done) {
          this.record(RAISED);
        }
        epoch.breakOn(error);
      } finally {
        this.onFinished = undefined;
      }
    }
  }

  private fetch(epoch: Epoch): Promise<void> {
    this.channel.send(LogTag.Fetch, this.furthest.rank, [this.descriptor.name, this.done]);
    return epoch.race(new Promise((resolve) => this.onFetched = resolve));
  }

  private replay<T>(): T {
    const result = this.fetched.shift()!;
    this.record(result);
    if (result.form !== "raised") return valueOf(result) as T;
    const text = "The collective failed before this rank was replaced";
    throw new SkeinError("COLLECTIVE_FAILED", text);
  }

  private end<T>(result: T): T {
    this.held = undefined;
    this.record(this.channel.replays && this.channel.isComplete ? storeResult(result) : RAISED);
    return result;
  }

  private record(result: StoredResult): void {
    this.done++;
    if (this.channel.reserve(result.cost)) this.results.push(result);
  }
}
