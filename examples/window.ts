// Ranks take tasks from a shared counter and put the results at rank 0, which only does its share.
//   deno run -A examples/window.ts      or      skein run -n 4 --nodes 2 examples/window.ts
import { type Communicator, launch } from "skein-mpi";

const TASKS = 40;

export default async function main(world: Communicator): Promise<void> {
  await using counter = await world.createWindow(Int32Array, world.rank === 0 ? 1 : 0);
  await using results = await world.createWindow(Float64Array, world.rank === 0 ? TASKS : 0);
  for (let task; (task = await counter.fetchAndOp(1, "sum", { target: 0 })) < TASKS;) {
    results.accumulate([Math.sqrt(task)], "sum", { target: 0, offset: task });
  }
  await results.fence();
  const right = results.local.filter((value, task) => value === Math.sqrt(task));
  if (world.rank === 0) console.log(`${right.length} tasks were each taken once`);
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
