// Each rank writes its block of one file, and then reads its neighbour's.
//   deno run -A examples/file.ts      or      skein run -n 4 examples/file.ts numbers.bin
import { rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Communicator, type Context, launch } from "skein-mpi";

const COUNT = 1000;

export default async function main(
  world: Communicator,
  { args: [path = "numbers.bin"] }: Context,
): Promise<void> {
  const { rank, size } = world;
  const block = Float64Array.from({ length: COUNT }, (_, at) => rank * COUNT + at);
  await using file = await world.openFile(path, { mode: "replace" });
  await file.writeAt(rank * block.byteLength, block);
  await file.sync();
  const next = await file.readAt((rank + 1) % size * block.byteLength, block);
  const sum = await world.reduce(next.reduce((a, b) => a + b), "sum");
  const count = await file.getLength() / block.BYTES_PER_ELEMENT;
  if (rank === 0) console.log(`The file has ${count} numbers that add up to ${sum}`);
}

if (import.meta.main) {
  const path = join(tmpdir(), `skein-${crypto.randomUUID()}`);
  await launch(import.meta.url, { ranks: 4, args: [path] }).finally(() =>
    rm(path, { force: true })
  );
}
