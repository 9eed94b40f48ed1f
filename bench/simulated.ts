// Milliseconds and memory for an allreduce on this many simulated ranks, 16 to a node.
import process from "node:process";
import { simulate } from "skein-mpi/sim";

const ranks = Number(Deno.args[0]);
const startMs = performance.now();
await simulate((world) => world.allreduce(1, "sum"), { ranks, nodes: Math.ceil(ranks / 16) });
const time = performance.now() - startMs;
console.log(JSON.stringify({ time, memory: process.memoryUsage().rss / 2 ** 20 }));
