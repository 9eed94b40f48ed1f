// From a death to the end of an allreduce on the shrunk communicator, at the slowest survivor.
import process from "node:process";
import type { Communicator, Context } from "skein-mpi";

const VICTIM = 3;
const now = (): number => performance.timeOrigin + performance.now();

export default async function main(
  world: Communicator,
  { args: [how], crash, sleep }: Context,
): Promise<void> {
  for (let round = 0; round < 200; round++) await world.allreduce(1, "sum");
  await sleep(500);
  const deathMs = await world.bcast(now() + 200);
  if (world.rank === VICTIM) {
    await sleep(deathMs - now() - 3);
    while (now() < deathMs);
    if (how !== "crash") process.kill(process.pid, how);
    await (how === "crash" ? crash() : sleep(1e9));
  }
  await world.barrier().catch(() => world.revoke());
  const shrunk = await world.shrink();
  await shrunk.allreduce(1, "sum");
  const recovery = await shrunk.allreduce(now() - deathMs, "max");
  if (shrunk.rank === 0) console.log(JSON.stringify({ recovery }));
}
