// Each rank tells the others which runtime it is on.
import type { Communicator } from "skein-mpi";

export default async function main(world: Communicator): Promise<void> {
  const engines = await world.allgather("Deno" in globalThis ? "deno" : "node");
  const sums = await world.allreduce(new Float64Array(100_000).fill(world.rank + 1), "sum");
  if (world.rank === 0) console.log(`${engines.sort()} ${sums[99_999]}`);
}
