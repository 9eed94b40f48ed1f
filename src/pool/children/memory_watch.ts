/**
 * In a node: finds the workers whose processes hold more memory than a task may. It measures them,
 * since the limits that the system offers to an ordinary user count memory that is only reserved,
 * and would stop BLAS, Java and Go at their start.
 */
import { exactMemoryOf, memoryOf, sessions, withDescendants } from "./process_table.ts";

/** About as fast as one process can take memory. The less room is left, the sooner it is measured again. */
const BYTES_PER_MS = 2 * 1024 * 1024;
const SHORTEST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 100;
/** How often it looks through the whole machine, for processes whose parents have ended. */
const SEARCH_MS = 1000;

/** `rootsOfWorkers` gives each worker's own process, if it has one, and the programs that it has started. */
export function watchMemory<Worker>(
  limitBytes: number,
  rootsOfWorkers: () => [Worker, number[]][],
  exceeded: (worker: Worker, pids: number[]) => void,
): void {
  let members = new Map<number, number[]>();
  let searchedAtMs = performance.now();
  const measure = (): void => {
    if (performance.now() - searchedAtMs > SEARCH_MS) {
      members = sessions();
      searchedAtMs = performance.now();
    }
    let mostBytes = 0;
    for (const [worker, roots] of rootsOfWorkers()) {
      const pids = withDescendants(roots.flatMap((root) => [root, ...members.get(root) ?? []]));
      let bytes = memoryOf(pids);
      if (bytes > limitBytes && pids.length > 1) bytes = exactMemoryOf(pids);
      if (bytes > limitBytes) exceeded(worker, pids);
      mostBytes = Math.max(mostBytes, bytes);
    }
    const pauseMs = (limitBytes - mostBytes) / BYTES_PER_MS;
    setTimeout(measure, Math.min(LONGEST_PAUSE_MS, Math.max(SHORTEST_PAUSE_MS, pauseMs)));
  };
  measure();
}
