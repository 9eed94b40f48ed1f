const WARM_UP_MS = 2000;

/**
 * Microseconds a round, after a warm-up that also decides how many to time. `share` gives all who
 * take part one reading.
 */
export async function microseconds(
  rounds: (count: number) => void | Promise<void>,
  share = (ms: number): number | Promise<number> => ms,
): Promise<number> {
  for (let count = 4, spentMs = 0;;) {
    const startMs = performance.now();
    await rounds(count);
    const ms = await share(performance.now() - startMs);
    if (spentMs > WARM_UP_MS && ms > 200) return 1000 * ms / count;
    spentMs += ms;
    if (ms < 250) count *= 2;
  }
}
