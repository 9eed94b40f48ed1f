/** What the supervisors of programs and of pools have in common. */
import process from "node:process";
import { orUndefined, show } from "../../wire/errors.ts";
import { DEFAULT_FAILURE_TIMEOUT_MS, MIN_FAILURE_TIMEOUT_MS } from "../../wire/limits.ts";
import { isJobThread } from "../threads/job_thread.ts";

const MAX_DURATION_MS = 2 ** 30;

export function checkDuration(name: string, ms: unknown, leastMs: number): number {
  if (typeof ms === "number" && ms >= leastMs && ms <= MAX_DURATION_MS) return ms;
  const Kind = typeof ms === "number" ? RangeError : TypeError;
  throw new Kind(`${name} must be from ${leastMs} ms to 12 days, not ${show(ms)} ms`);
}

export function checkTimeout(ms: unknown = DEFAULT_FAILURE_TIMEOUT_MS): number {
  return checkDuration("The failure timeout", ms, MIN_FAILURE_TIMEOUT_MS);
}

/** Checks options that may be left out. */
export function checkBooleans(options: Record<string, unknown>): void {
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || typeof value === "boolean") continue;
    throw new TypeError(`"${name}" must be true or false, not ${show(value)}`);
  }
}

/** Checks string options, which may be left out but must not be empty. */
export function checkTexts(options: Record<string, unknown>): void {
  for (const [name, text] of Object.entries(options)) {
    if (text === undefined || (typeof text === "string" && text.trim() !== "")) continue;
    throw new TypeError(`"${name}" must be text that is not empty, not ${show(text)}`);
  }
}

/**
 * Throws inside a program or job. Their threads import the user's module, so one that starts a
 * program or job on import would do so without end.
 */
export function checkNotNested(call: string): void {
  if (!isJobThread()) return;
  throw new TypeError(`${call}() was called inside a job. Put it under "if (import.meta.main)"`);
}

/**
 * The folder in which all of a run's nodes start, even if the caller of the library has gone to
 * another by the time one is replaced. Undefined if it has been removed.
 */
export function presentFolder(): string | undefined {
  return orUndefined(() => process.cwd());
}

/** Calls `kill` about every `meanMs`. Returns a function that stops it. */
export function startChaos(meanMs: number, kill: () => void): () => void {
  const next = (): ReturnType<typeof setTimeout> =>
    setTimeout(() => {
      timer = next();
      kill();
    }, meanMs * (0.75 + Math.random() / 2));
  let timer = next();
  return () => clearTimeout(timer);
}

export function pickOne<T>(items: T[]): T | undefined {
  return items[Math.floor(Math.random() * items.length)];
}
