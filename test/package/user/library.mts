// Uses each entry to the library, and prints what it gave.
import { launch, openPool, runJob } from "skein-mpi";
import { explore, simulate } from "skein-mpi/sim";

const near = (name: string): URL => new URL(name, import.meta.url);
const pool = await openPool(near("tasks.ts"), { workers: 1 });
const opened = await pool.run(7);
await pool.close();

const outcomes = await launch(near("shrinks.ts"), { ranks: 4, nodes: 2 });
const { result } = await runJob(near("squares.ts"), { workers: 2, nodes: 2 });
const { outcomes: simulated } = await simulate((world) => world.allreduce(1, "sum"), { ranks: 5 });
const { runs } = await explore((world) => world.shrink().then(({ size }) => size), { ranks: 3 });

console.log(JSON.stringify({
  opened,
  launched: outcomes.map(({ status }) => status),
  result,
  simulated: simulated[0],
  hasExplored: runs > 3,
}));
