import type { CachedPart, CacheWrite, CheckpointCache } from "../../program/checkpoints/cache.ts";
import { formatRun } from "../../program/checkpoints/cache.ts";
import type { Machine } from "../machine.ts";
import type { SimThread } from "./sim_thread.ts";

/** One host's cache folder. Each file is kept by its name. */
export type SimDisk = Map<string, { part: CachedPart; bytes: Uint8Array }>;

/** How long the disk takes to read or write one file. */
const FILE_MS = 0.5;

const nameOf = ({ number, nonce, count, owner }: CachedPart): string =>
  [number, nonce, count, owner].join();

/** A rank's view of its host's simulated cache folder. The node's death interrupts a write. */
export class SimCache implements CheckpointCache {
  readonly run = formatRun({ startedAtMs: 0, ranks: 0, origin: "0", salt: 0 });
  readonly resumes = undefined;
  private busyUntilMs = 0;

  constructor(
    private readonly disk: SimDisk,
    private readonly thread: SimThread,
    private readonly machine: Machine,
  ) {}

  allocate(bytes: number): ArrayBuffer {
    return new ArrayBuffer(bytes);
  }

  list(): Promise<CachedPart[]> {
    return this.ask(() => [...this.disk.values()].map(({ part }) => part));
  }

  read(part: CachedPart, into: Uint8Array): Promise<number | undefined> {
    return this.ask(() => {
      const { bytes } = this.disk.get(nameOf(part)) ?? {};
      if (bytes !== undefined) into.set(bytes);
      return bytes?.length;
    });
  }

  write(write: CacheWrite, done: (isWritten: boolean) => void): void {
    const { number, nonce, owners, parts, removesNumbers: [from, below] = [0, 0] } = write;
    const { disk, run, thread } = this;
    if (!thread.isRunning) return;
    this.inTurn(() => {
      for (const [name, { part }] of disk) {
        if (part.number >= from && part.number < below) disk.delete(name);
      }
    });
    for (const [owner, bytes] of parts) {
      const part = { run, number, nonce, count: owners.length, owner, bytes: bytes.length };
      this.inTurn(() => disk.set(nameOf(part), { part, bytes: bytes.slice() }));
    }
    this.inTurn(() => thread.run(() => done(true)));
  }

  private ask<T>(work: () => T): Promise<T> {
    const { thread } = this;
    return new Promise((resolve) =>
      thread.node.later(FILE_MS, () => thread.run(() => resolve(work())))
    );
  }

  /** Has the node do `work` after all that it has been given so far. */
  private inTurn(work: () => void): void {
    const { nowMs } = this.machine.clock;
    this.busyUntilMs = Math.max(this.busyUntilMs, nowMs) + FILE_MS / 2;
    this.thread.node.later(this.busyUntilMs - nowMs, work);
  }
}
