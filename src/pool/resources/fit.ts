/** How many of a job's tasks fit into what a host lends. Pure. */
import { blockOf } from "../../runtime/hosts/shares.ts";
import type { JobSpec } from "../protocol.ts";

/** Cores and memory: what a task takes, or what a host has left. */
export interface Room {
  workers: number;
  memoryBytes: number;
}

export interface Lent extends Room {
  /** Whether the host's owner has named the memory. Every task then has a limit. */
  isStrict: boolean;
}

type Needs = Pick<JobSpec, "cpus" | "memoryBytes">;

export const LIKELY_OUT_OF_MEMORY =
  "most likely because its host ran out of memory. With --memory, a host runs only as many tasks as fit";

/** What one task takes on this host. Its memory is also its limit, unless it is 0. */
export function roomOfTask({ cpus = 1, memoryBytes }: Needs, lent: Lent): Room {
  const share = lent.isStrict ? Math.floor(lent.memoryBytes * cpus / Math.max(1, lent.workers)) : 0;
  return { workers: cpus, memoryBytes: memoryBytes ?? share };
}

export function countFitting(task: Room, room: Room): number {
  const byMemory = task.memoryBytes > 0 ? room.memoryBytes / task.memoryBytes : Infinity;
  return Math.max(0, Math.floor(Math.min(room.workers / task.workers, byMemory)));
}

export function tasksAtOnce(needs: Needs, lent: Lent): number {
  return countFitting(roomOfTask(needs, lent), lent);
}

/** What is left of `room` once `count` such tasks have theirs. */
export function without(room: Room, task: Room, count: number): Room {
  return {
    workers: room.workers - count * task.workers,
    memoryBytes: room.memoryBytes - count * task.memoryBytes,
  };
}

/** Why a host that has workers cannot run even one task, if it cannot. */
export function misfit(needs: Needs, lent: Lent): string | undefined {
  if (lent.workers === 0 || tasksAtOnce(needs, lent) > 0) return undefined;
  const { workers, memoryBytes } = roomOfTask(needs, lent);
  return workers > lent.workers
    ? `a task needs ${workers} workers (--cpus), and the host lends ${lent.workers} (--workers)`
    : `a task needs ${formatBytes(memoryBytes)} (--memory), and the host lends ${
      formatBytes(lent.memoryBytes)
    } (--host-memory)`;
}

/** Why a task that has gone beyond its limit is killed, as the rest of a sentence about it. */
export function overLimit(needs: Needs, lent: Lent): string {
  const limit = formatBytes(roomOfTask(needs, lent).memoryBytes);
  return needs.memoryBytes === undefined
    ? `used more than ${limit} of memory, its share of the host's --host-memory. To ask for more, give --memory`
    : `used more than the ${limit} of memory that --memory allows`;
}

/** How many of a host's workers each of its nodes has. */
export function spread(count: number, nodes: number): number[] {
  const workers = new Array<number>(nodes).fill(0);
  for (let worker = 0; worker < count; worker++) workers[blockOf(worker, count, nodes)]++;
  return workers;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.max(0, Math.floor(Math.log2(bytes) / 10)));
  const amount = Number((bytes / 1024 ** power).toPrecision(4));
  return `${amount} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
