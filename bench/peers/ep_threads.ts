// The tasks of EP class A on two threads, with the same `Math` and no pool.
import { isMainThread, Worker, workerData } from "node:worker_threads";
import job from "../../examples/ep.ts";
import { useMath } from "../../src/pool/math/math.ts";

await useMath("fast");
if (isMainThread) {
  for (const workerData of [0, 1]) new Worker(new URL(import.meta.url), { workerData });
} else {for (let task = workerData; task < 4096; task += 2) {
    (job.run as (task: number) => unknown)(task);
  }}
