/**
 * A host's part in each job, what it tells the others of that, and what it holds of its cores and
 * memory. Shares change at once, but a task that has been started runs on. So an attempt gets more only
 * from what others have really given back. Pure.
 */
import {
  countFitting,
  type Lent,
  type Room,
  roomOfTask,
  without,
} from "../../pool/resources/fit.ts";
import type { Role } from "./effects.ts";
import type { PoolWork, Supervision, Work } from "./host_map.ts";
import type { Verdict } from "./job_list.ts";
import type { Submission } from "./orders.ts";

/** Whom a failure is due to: the job itself, this host as far as it can tell, or another host. */
export type Blame = "job" | "host" | "other";

/** What this host does for one job. */
export interface Part {
  /**
   * Here `workers` counts the tasks that it may run at once, and `alive` those that it may still be
   * running. Each takes the room `each`. From `countsFromMs` on, the pool's failure counts as this host's try.
   */
  pool?: PoolWork & { each: Room; alive: number; countsFromMs: number; introduced: string[] };
  supervisor?: Supervision & { fewestAtMs: number; isFilled: boolean };
  /** `run` names the supervisor that it serves. */
  agent?: { run: string; each: Room; count: number };
  stopped: Partial<Record<Role, string>>;
  hasHadRanks?: boolean;
  /** When this host first and last saw the job unfinished, and last saw its caller. */
  sinceMs: number;
  seenAtMs: number;
  callerSeenAtMs: number;
  refusals: number;
  refusal?: { reason: string; untilMs: number; mayRecover: boolean };
  /** The pause keeps an attempt that ends at once from being started over and over. */
  notBeforeMs: Partial<Record<Role, number>>;
  failure?: { verdict: Verdict & { type: "failed" }; blame: Blame; start: number };
}

export function published(part: Part): Omit<Work, "job"> {
  const { pool, supervisor, refusal, failure, hasHadRanks } = part;
  const { start, fewestHosts, addresses, slots } = supervisor ?? {} as Supervision;
  return {
    pool: pool && {
      workers: pool.workers * pool.each.workers,
      addresses: pool.addresses,
      progress: pool.progress,
    },
    supervision: supervisor && { start, fewestHosts, addresses, slots },
    hasHadRanks,
    refusal: refusal?.reason,
    mayRecover: refusal?.mayRecover,
    failure: failure && failure.blame !== "other"
      ? { start: failure.start, isFinal: failure.blame === "job" }
      : undefined,
  };
}

/** A rank takes as much as a task that has not said what it needs. */
export function roomOfOne(submission: Submission, lent: Lent): Room {
  return roomOfTask(submission.kind === "pool" ? submission.manifest.spec : {}, lent);
}

/** For how many tasks a pool has room on this host. */
export function heldBy({ workers, alive }: NonNullable<Part["pool"]>): number {
  return Math.max(workers, alive);
}

/** How many more tasks or ranks of this size the host has room for at this moment. */
export function countFree(each: Room, lent: Lent, parts: Iterable<Part>): number {
  let free: Room = lent;
  for (const { pool, agent } of parts) {
    if (pool) free = without(free, pool.each, heldBy(pool));
    if (agent) free = without(free, agent.each, agent.count);
  }
  return countFitting(each, free);
}
