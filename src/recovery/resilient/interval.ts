/** When the next checkpoint is due, by the clock of one rank. */

/** The time between failures that is assumed until some have been seen. */
const ASSUMED_MTBF_MS = 3_600_000;
const MIN_INTERVAL_MS = 1000;

/**
 * Young's and Daly's rule: the interval that wastes least time, on checkpoints and on repeated work
 * together, for a checkpoint of this cost and this mean time between failures.
 */
export function bestIntervalMs(costMs: number, mtbfMs: number): number {
  const best = costMs < mtbfMs / 2 ? Math.sqrt(2 * costMs * mtbfMs) - costMs : mtbfMs;
  return Math.max(MIN_INTERVAL_MS, best);
}

export class CheckpointInterval {
  private readonly startedAtMs = performance.now();
  private lastAtMs = this.startedAtMs;
  /** The cost of the last checkpoint. */
  private costMs: number | undefined;
  private failures = 0;

  /** Without `givenMs`, the first checkpoint is due at once, so that its cost is known. */
  constructor(private readonly givenMs: number | undefined) {}

  isDue(): boolean {
    const nowMs = performance.now();
    const mtbfMs = (ASSUMED_MTBF_MS + nowMs - this.startedAtMs) / (1 + this.failures);
    const bestMs = this.costMs === undefined ? 0 : bestIntervalMs(this.costMs, mtbfMs);
    return nowMs - this.lastAtMs >= (this.givenMs ?? bestMs);
  }

  /** Call when a checkpoint that began at `startMs` is complete. */
  saved(startMs: number): void {
    this.lastAtMs = performance.now();
    this.costMs = this.lastAtMs - startMs;
  }

  failed(): void {
    this.failures++;
  }
}
