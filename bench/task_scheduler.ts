// The master's bookkeeping for this many workers, each of which does 200 tasks of 5 ms.
import process from "node:process";
import { OrderedBacklog } from "../src/pool/master/backlog.ts";
import { TaskScheduler } from "../src/pool/master/task_scheduler.ts";
import { encode } from "../src/wire/codec.ts";

const workers = Number(Deno.args[0]);
const backlog = new OrderedBacklog(200 * workers);
const policy = { tries: 3, speculation: "anywhere", verifiedShare: 0, isOpen: false } as const;
const scheduler = new TaskScheduler(backlog, policy, console.error);
const hostOf = (worker: number): { id: string; name: string } => ({
  id: `${worker >> 3}`,
  name: "host",
});
const result = encode(1);
const startMs = performance.now();
for (let worker = 0; worker < workers; worker++) scheduler.join(worker, hostOf(worker));
for (let nowMs = 0; backlog.folded < backlog.total; nowMs += 25) {
  const leases = scheduler.actors.map((worker) =>
    [worker, scheduler.lease(worker, nowMs)] as const
  );
  leases.forEach(([worker, lease]) => {
    if (lease === undefined) return;
    const count = lease.end - lease.start;
    const results = new Array(count).fill(result);
    scheduler.report(worker, hostOf(worker), {
      lease: lease.id,
      start: lease.start,
      results,
      ms: 5 * count,
    }, nowMs);
  });
  while (backlog.next() !== undefined);
}
const time = performance.now() - startMs;
console.log(JSON.stringify({ time, memory: process.memoryUsage().rss / 2 ** 20 }));
