// The master's bookkeeping for this many workers, each of which does 200 tasks of 5 ms.
import process from "node:process";
import { TaskScheduler } from "../src/pool/master/task_scheduler.ts";
import { encode } from "../src/wire/codec.ts";

const workers = Number(Deno.args[0]);
const scheduler = new TaskScheduler(200 * workers);
const result = encode(1);
const startMs = performance.now();
for (let worker = 0; worker < workers; worker++) scheduler.join(worker, `host ${worker >> 3}`);
for (let nowMs = 0; scheduler.folded < scheduler.taskCount; nowMs += 25) {
  const leases = scheduler.actors.map((worker) => scheduler.lease(worker, nowMs));
  leases.forEach((lease, worker) => {
    if (lease === undefined) return;
    const count = lease.end - lease.start;
    scheduler.report(worker, lease.id, new Array(count).fill(result), 5 * count, nowMs);
  });
  while (scheduler.next() !== undefined);
}
const time = performance.now() - startMs;
console.log(JSON.stringify({ time, memory: process.memoryUsage().rss / 2 ** 20 }));
