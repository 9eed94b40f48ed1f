// Runs one node in each test host. The test opens gates by creating files.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { launch } from "skein-mpi";
import { codeOf, until } from "../fixtures/programs/helpers.ts";

export default async function main(world, context) {
  const [name, gates] = context.args;
  const gate = (file) => until(context, () => existsSync(join(gates, file)));
  const zone = await (await world.splitBy("zone")).allgather(world.rank);
  await world.agree(true);
  console.log(`rank ${world.rank} is ready in zone ${zone}`);
  await gate("faulty");
  if (name === "talk") {
    const heard = await world.alltoall(
      Array(world.size).fill(new Uint8Array(300_000).fill(world.rank)),
    );
    return [heard.map((bytes) => bytes.at(-1)), await world.agree(true), world.getFailed()];
  }
  const shrunk = await world.shrink().catch((error) => error);
  console.log(`rank ${world.rank} shrank to ${shrunk.size ?? shrunk.code}`);
  await gate("healed");
  if (shrunk instanceof Error) {
    while (
      await codeOf(world.recv({ source: world.rank, signal: AbortSignal.timeout(100) })) !==
        "EXPELLED"
    );
    return console.log(`rank ${world.rank} was expelled`);
  }
  await gate("finish");
  return await shrunk.allgather(world.rank);
}

if (import.meta.main) {
  console.log(JSON.stringify(await launch(import.meta.url, JSON.parse(Deno.args[0]))));
}
