// Says where each rank runs, and how many each host has.
//   skein run --host a:4,b:4 examples/hosts.ts      or      salloc -N 2 skein run examples/hosts.ts
import { hostname } from "node:os";
import { type Communicator, launch } from "skein-mpi";

export default async function main(world: Communicator): Promise<void> {
  console.log(`Rank ${world.rank} is on ${hostname()}`);
  const neighbours = await world.splitBy("host");
  const sizes = await world.gather(neighbours.rank === 0 ? [neighbours.size] : []);
  if (sizes !== undefined) console.log(`The hosts have ${sizes.flat().join(" + ")} ranks`);
}

if (import.meta.main) {
  await launch(import.meta.url, { hosts: Deno.args.length > 0 ? Deno.args : ["localhost:2"] });
}
