// Sorts numbers that are spread over the ranks, so that rank 0 ends with the smallest, and so on.
import { type Communicator, launch } from "skein-mpi";

const KEYS_PER_RANK = 100_000;

export default async function main(world: Communicator): Promise<boolean> {
  const keys = Float64Array.from({ length: KEYS_PER_RANK }, Math.random).sort();

  // Evenly spaced samples from everyone decide where each rank's share ends.
  const own = Array.from(
    { length: world.size },
    (_, at) => keys[Math.floor(at * keys.length / world.size)],
  );
  const samples = Float64Array.from((await world.allgather(own)).flat()).sort();
  let start = 0;
  const parts = own.map((_, rank) => {
    const limit = samples[(rank + 1) * world.size] ?? Infinity;
    const from = start;
    while (keys[start] < limit) start++;
    return keys.subarray(from, start);
  });
  const mine = Float64Array.from((await world.alltoall(parts)).flatMap((part) => [...part])).sort();

  const largestBefore = await world.exscan(mine.at(-1) ?? -Infinity, "max") ?? -Infinity;
  const isSorted = await world.allreduce(mine.every((key) => key >= largestBefore), "and");
  const counts = await world.gather(mine.length);
  if (counts) {
    console.log(`${isSorted ? "Sorted" : "NOT sorted"}: the ranks hold ${counts.join(", ")} keys`);
  }
  return isSorted;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
