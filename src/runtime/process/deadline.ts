/** A pause of this process, however long, uses up one step of a deadline. */
const STEPS = 8;

/**
 * Calls `expire` once this process has run for `ms`, and returns a function that cancels it. Use it
 * to give up on an answer. A plain timer that falls due while the process is frozen fires as soon as
 * it wakes, before an answer that has arrived meanwhile is read.
 */
export function setDeadline(expire: () => void, ms: number): () => void {
  let steps = 0;
  const ticker = setInterval(() => {
    if (++steps < STEPS) return;
    clearInterval(ticker);
    expire();
  }, Math.ceil(ms / STEPS));
  return () => clearInterval(ticker);
}
