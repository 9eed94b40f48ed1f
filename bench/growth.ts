// What a job costs at its size: its start, its memory, an allreduce, and a long queue.
import process from "node:process";
import type { Communicator, Context } from "skein-mpi";
import { microseconds } from "./timing.ts";

/** Milliseconds to queue messages with tags of their own, and to receive them last first. */
async function queue(world: Communicator, length: number): Promise<number> {
  await world.barrier();
  const startMs = performance.now();
  const sends = Array.from(
    { length: world.rank * length },
    (_, tag) => world.send(tag, { dest: 0, tag }),
  );
  if (world.rank === 0) { for (let tag = length; tag-- > 0;) await world.recv({ source: 1, tag }); }
  await Promise.all(sends);
  return performance.now() - startMs;
}

export default async function main(
  world: Communicator,
  { args: [length] }: Context,
): Promise<void> {
  const isFirstOnNode = (await world.splitBy("node")).rank === 0;
  const time = length ? await queue(world, Number(length)) : await microseconds(async (count) => {
    while (count-- > 0) await world.allreduce(1, "sum");
  }, (ms) => world.bcast(ms)) / 1000;
  const memory = await world.allreduce(
    isFirstOnNode ? process.memoryUsage().rss / 2 ** 20 : 0,
    "sum",
  );
  if (world.rank === 0) console.log(JSON.stringify({ time, memory }));
}
