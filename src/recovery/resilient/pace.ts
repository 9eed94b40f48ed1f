/**
 * How long a resilient program works between its failures, and how much of that it keeps. Pure.
 *
 * The times are of the wall clock, so that they still mean something after every rank has been
 * replaced. Each is the earliest that any rank gives, and so they all come from the slowest clock.
 */

/** The work from one repair to the next failure. */
export interface Stretch {
  uptimeMs: number;
  /** Up to its last checkpoint. */
  keptMs: number;
  /** With the repair that followed. */
  totalMs: number;
}

/** A part of the program's history. */
export interface Pace {
  /** When the present epoch was planned. */
  sinceMs: number;
  /** The latest ones, oldest first. */
  stretches: Stretch[];
}

/** What the ranks know of the epoch that has just ended. A new rank gives the present time for each. */
export interface Times {
  savedAtMs: number;
  brokeAtMs: number;
  nowMs: number;
}

const KEPT_STRETCHES = 5;
/** A program that keeps less than this share of its time gains almost nothing. */
const POOR_SHARE = 0.1;

export function earliest(a: Times, b: Times): Times {
  return {
    savedAtMs: Math.min(a.savedAtMs, b.savedAtMs),
    brokeAtMs: Math.min(a.brokeAtMs, b.brokeAtMs),
    nowMs: Math.min(a.nowMs, b.nowMs),
  };
}

/** `hasGained` says whether the epoch that has ended took a checkpoint. */
export function nextPace(
  past: Pace | undefined,
  times: Times,
  isRecovery: boolean,
  hasGained: boolean,
): Pace {
  if (past === undefined) return { sinceMs: times.nowMs, stretches: [] };
  // A program that has only grown is still in the same stretch.
  if (!isRecovery) return past;
  const after = (atMs: number): number => Math.max(0, atMs - past.sinceMs);
  const stretch = {
    uptimeMs: after(times.brokeAtMs),
    keptMs: hasGained ? after(times.savedAtMs) : 0,
    totalMs: after(times.nowMs),
  };
  return { sinceMs: times.nowMs, stretches: [...past.stretches, stretch].slice(-KEPT_STRETCHES) };
}

/** What to tell the user, if the program has lately gained almost nothing. */
export function poorProgressWarning({ stretches }: Pace): string | undefined {
  const sum = (key: keyof Stretch): number => stretches.reduce((ms, one) => ms + one[key], 0);
  if (stretches.length < KEPT_STRETCHES || sum("keptMs") >= POOR_SHARE * sum("totalMs")) {
    return undefined;
  }
  const [kept, worked, total] = (["keptMs", "uptimeMs", "totalMs"] as const).map((key) =>
    (sum(key) / 1000).toFixed(1)
  );
  return `warning: the program gains almost nothing. Over its last ${KEPT_STRETCHES} failures, in ${total} s, ` +
    `it worked for ${worked} s and kept ${kept} s of that. It needs checkpoints more often, or fewer failures`;
}
