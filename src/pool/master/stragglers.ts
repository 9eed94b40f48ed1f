/** Speculative execution: which slow tasks an idle worker repeats. Pure. */
import type { JobSpec } from "../protocol.ts";
import type { Range } from "./backlog.ts";
import type { OpenLease, Worker } from "./leases.ts";

export const MAX_REPEATS = 2;
export const MIN_STRAGGLE_MS = 250;

export class Stragglers {
  /** No lease can be overdue before this time, so idle workers need not search until then. */
  private noStragglerBeforeMs = -Infinity;

  /** `hasValue` says whether a task needs no further try. */
  constructor(
    private readonly policy: Pick<JobSpec, "speculation" | "isOpen">,
    private readonly hasValue: (index: number) => boolean,
  ) {}

  /** Finds the lowest overdue tasks, for an idle worker to run as well. */
  find(idle: Worker, all: Iterable<Worker>, nowMs: number): Range | undefined {
    const { speculation, isOpen } = this.policy;
    if (speculation === "never" || idle.leases.length > 0 || nowMs < this.noStragglerBeforeMs) {
      return undefined;
    }
    const workers = [...all];
    // An open pool keeps its last idle worker free, since a new task may come at any moment.
    if (isOpen && workers.filter(({ leases }) => leases.length === 0).length < 2) return undefined;
    this.noStragglerBeforeMs = nowMs + MIN_STRAGGLE_MS;
    const taskMs = idle.taskMs ?? Math.min(...workers.map(({ taskMs }) => taskMs ?? Infinity));
    let slowest: { held: OpenLease; start: number } | undefined;
    for (const { host, leases } of workers) {
      for (const held of leases) {
        this.noStragglerBeforeMs = Math.min(
          this.noStragglerBeforeMs,
          held.sinceMs + MIN_STRAGGLE_MS,
        );
        const patienceMs = Math.max(MIN_STRAGGLE_MS, 2 * taskMs * (held.end - held.next));
        const isOverdue = nowMs - held.sinceMs >= patienceMs * (1 + held.repeats);
        const isInPlace = speculation === "anywhere" || host.id !== idle.host.id;
        if (held.repeats >= MAX_REPEATS || !isOverdue || !isInPlace) continue;
        let start = held.next;
        while (start < held.end && this.hasValue(start)) start++;
        if (start < held.end && start < (slowest?.start ?? Infinity)) slowest = { held, start };
      }
    }
    if (slowest === undefined) return undefined;
    slowest.held.repeats++;
    return { start: slowest.start, end: slowest.held.end };
  }
}
