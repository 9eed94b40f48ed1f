// Empty tasks a second, timed at the master once every worker has had time to start.
import { defineJob } from "skein-mpi";

const [WARM_UP_MS, SPAN_MS] = [1500, 1500];

let first: { atMs: number; count: number } | undefined;
const startMs = performance.now();

export default defineJob({
  tasks: Infinity,
  run() {},
  initial: 0,
  reduce: (count) => count + 1,
  until(count) {
    if (count % 1000 !== 0) return false;
    const atMs = performance.now();
    if (atMs - startMs > WARM_UP_MS) first ??= { atMs, count };
    if (first === undefined || atMs - first.atMs < SPAN_MS) return false;
    console.log(JSON.stringify({ tasks: 1000 * (count - first.count) / (atMs - first.atMs) }));
    return true;
  },
});
