/**
 * How Skein gives up on an answer. A plain timer that falls due while its process is frozen fires as
 * soon as that wakes, before an answer that has arrived meanwhile is read. So time is counted in
 * steps here, and a pause of this process, however long, uses up only one.
 */

const DEADLINE_STEPS = 8;

/** Counts how long this process has run since it last heard from another. */
export class Silence {
  ms = 0;
  private readonly ticker: ReturnType<typeof setInterval>;

  constructor(stepMs: number, onStep: (silentMs: number) => void) {
    this.ticker = setInterval(() => onStep(this.ms += stepMs), stepMs);
  }

  heard(): void {
    this.ms = 0;
  }

  stop(): void {
    clearInterval(this.ticker);
  }
}

/** Calls `expire` once this process has run for `ms`. Returns a function that cancels it. */
export function setDeadline(expire: () => void, ms: number): () => void {
  const silence = new Silence(Math.ceil(ms / DEADLINE_STEPS), (silentMs) => {
    if (silentMs < ms) return;
    silence.stop();
    expire();
  });
  return () => silence.stop();
}

/** Resolves as `work` does, or to undefined after `ms`. The work is not stopped. */
export function within<T>(ms: number, work: Promise<T>): Promise<T | undefined> {
  const { promise: late, resolve } = Promise.withResolvers<undefined>();
  return Promise.race([work, late]).finally(setDeadline(() => resolve(undefined), ms));
}

/** Runs `work` with a signal that is aborted after `ms`. */
export function abortAfter<T>(ms: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const late = new AbortController();
  const expire = (): void => late.abort(new DOMException("No answer in time", "TimeoutError"));
  return work(late.signal).finally(setDeadline(expire, ms));
}
