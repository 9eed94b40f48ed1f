// One rank spawns three workers and merges with them. Then a worker dies, and is replaced.
//   deno run -A examples/spawn.ts      or      skein run -n 1 examples/spawn.ts
import { type Communicator, type Context, launch } from "skein-mpi";

export default async function main(world: Communicator, context: Context): Promise<void> {
  let all = world;
  // A replacement is born into the rebuilt communicator, so it has none of this to do.
  if (context.origin !== "rebuild") {
    const { parent } = context;
    const other = parent ?? await world.spawn(import.meta.url, { ranks: 3 });
    const squares = await other.gather(world.rank ** 2, { root: parent ? 0 : "self" });
    if (squares) {
      console.log(`Workers ${[...squares.keys()].join(", ")} gave ${squares.join(", ")}`);
    }
    all = await other.merge({ high: parent !== null });
    if (all.rank === 2) await context.crash();
    all = await all.rebuild();
  }
  const generations = await all.gather(context.generation);
  if (generations) console.log(`There are ${all.size} ranks again, of generations ${generations}`);
}

if (import.meta.main) await launch(import.meta.url, { ranks: 1 });
