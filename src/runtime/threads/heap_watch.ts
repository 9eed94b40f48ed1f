const CHECK_MS = 4000;

/** A thread that has run out of heap exits with this status. */
const OUT_OF_MEMORY = 203;

/**
 * When a thread runs out of heap, Deno often just drops the code that was running and lets the
 * thread live, so that whatever it was doing never ends. The only trace is a raised heap limit.
 * The timer also keeps the thread alive, which neither `waitAsync` nor a pending import does.
 */
export function exitWhenOutOfHeap(): void {
  const { process } = globalThis;
  const limit = (): number =>
    process.getBuiltinModule("node:v8").getHeapStatistics().heap_size_limit;
  const initial = limit();
  setInterval(() => limit() > initial && process.exit(OUT_OF_MEMORY), CHECK_MS);
}

export function describeExit(status: number | null): string {
  return status === OUT_OF_MEMORY ? "ran out of memory" : `exited with status ${status}`;
}
