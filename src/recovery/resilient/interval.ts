/** When the next checkpoint is due, by the clock of one rank. */

/** The time between failures that is assumed until one has been seen. */
const ASSUMED_MTBF_MS = 3_600_000;
/** No interval is shorter than a second, or than this share of the time between failures. */
const MIN_INTERVAL_MS = 1000;
const MIN_SHARE = 1 / 20;
/** The time between failures is taken from so few that it follows a change quickly. */
const COUNTED_FAILURES = 3;

/**
 * Young's and Daly's rule: the interval that wastes least time, on checkpoints and on repeated work
 * together, for a checkpoint of this cost and this mean time between failures.
 */
export function bestIntervalMs(costMs: number, mtbfMs: number): number {
  const best = costMs < mtbfMs / 2 ? Math.sqrt(2 * costMs * mtbfMs) - costMs : mtbfMs;
  return Math.max(Math.min(MIN_INTERVAL_MS, MIN_SHARE * mtbfMs), best);
}

export class CheckpointInterval {
  private startedAtMs = performance.now();
  private lastAtMs = this.startedAtMs;
  /** The cost of the last checkpoint. */
  private costMs: number | undefined;
  /** The work between the last few failures, and how many they are. */
  private pastMs = ASSUMED_MTBF_MS;
  private failures = 1;

  /** Without `givenMs`, the first checkpoint is due at once, so that its cost is known. */
  constructor(private readonly givenMs: number | undefined) {}

  /** Whether it was given, or follows from the cost of a checkpoint. */
  get isKnown(): boolean {
    return (this.givenMs ?? this.costMs) !== undefined;
  }

  /** Counts the present interval from now. */
  restart(): void {
    this.lastAtMs = performance.now();
  }

  isDue(): boolean {
    return this.dueInMs() <= 0;
  }

  dueInMs(): number {
    const nowMs = performance.now();
    // The time since the last failure counts too, so the interval grows again when they stop.
    const mtbfMs = (this.pastMs + nowMs - this.startedAtMs) / this.failures;
    const bestMs = this.costMs === undefined ? 0 : bestIntervalMs(this.costMs, mtbfMs);
    return (this.givenMs ?? bestMs) - (nowMs - this.lastAtMs);
  }

  /** Call when a checkpoint that began at `startMs` is complete. */
  saved(startMs: number): void {
    this.lastAtMs = performance.now();
    this.costMs = this.lastAtMs - startMs;
  }

  /** Call when work goes on after a repair, with how long it had lasted before each failure. */
  repaired(uptimesMs: number[]): void {
    const counted = uptimesMs.slice(-COUNTED_FAILURES);
    if (counted.length === 0) return;
    this.startedAtMs = performance.now();
    this.pastMs = counted.reduce((sum, ms) => sum + ms);
    this.failures = counted.length;
  }
}
