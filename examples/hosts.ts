// Says where each rank runs, and how many each host has.
//   skein run --host a:4,b:4 examples/hosts.ts      or      salloc -N 2 skein run examples/hosts.ts
import { hostname } from "node:os";
import process from "node:process";
import { type Communicator, launch } from "skein-mpi";

export default async function main(world: Communicator): Promise<void> {
  console.log(`Rank ${world.rank} is on ${hostname()}`);
  const neighbours = await world.splitBy("host");
  const sizes = await world.gather(neighbours.rank === 0 ? [neighbours.size] : []);
  if (sizes !== undefined) console.log(`The hosts have ${sizes.flat().join(" + ")} ranks`);
}

if (import.meta.main) {
  const hosts = process.argv.slice(2);
  await launch(import.meta.url, { hosts: hosts.length > 0 ? hosts : ["localhost:2"] });
}
