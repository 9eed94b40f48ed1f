// Every rank says hello, and rank 0 prints the sum of their numbers.
import { type Communicator, launch } from "skein-mpi";

export default async function main(world: Communicator): Promise<void> {
  console.log(`Hello from rank ${world.rank} of ${world.size}`);
  const total = await world.allreduce(world.rank, "sum");
  if (world.rank === 0) console.log(`The ranks add up to ${total}`);
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
