// Seconds and peak memory for an allreduce on 4,096 simulated ranks.
import process from "node:process";
import { simulate } from "skein-mpi/sim";

await simulate((world) => world.allreduce(1, "sum"), { ranks: 4096, nodes: 256 });
console.log(
  JSON.stringify({
    seconds: performance.now() / 1000,
    memory: process.memoryUsage().rss / 2 ** 20,
  }),
);
