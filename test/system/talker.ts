// Two ranks in two test hosts exchange messages until the test has created the file "stop".
import { existsSync } from "node:fs";
import { join } from "node:path";
import { launch } from "skein-mpi";
import { exchange } from "../fixtures/programs/streams.ts";

export default async function main(world, { args: [gates] }) {
  while (!await world.bcast(existsSync(join(gates, "stop")))) await exchange(world, 8);
  return [await exchange(world, 40), world.getFailed()];
}

if (import.meta.main) {
  console.log(JSON.stringify(await launch(import.meta.url, JSON.parse(Deno.args[0]))));
}
