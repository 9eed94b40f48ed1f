// The share of one core that all the nodes of a waiting job use together.
import process from "node:process";
import type { Communicator, Context } from "skein-mpi";

const IDLE_MS = 10_000;

export default async function main(world: Communicator, { sleep }: Context): Promise<void> {
  const isFirstOnNode = (await world.splitBy("node")).rank === 0;
  const usedMs = (): number => (process.cpuUsage().user + process.cpuUsage().system) / 1000;
  // Some seconds into idleness, the engine compacts each heap once.
  await sleep(12_000);
  const before = usedMs();
  if (world.rank === 0) await sleep(IDLE_MS);
  await world.barrier();
  const total = await world.allreduce(isFirstOnNode ? usedMs() - before : 0, "sum");
  if (world.rank === 0) console.log(JSON.stringify({ idle: 100 * total / IDLE_MS }));
}
