// π as the integral of 4 / (1 + x²) from 0 to 1. Each rank takes every nth strip.
import { type Communicator, launch } from "skein-mpi";

const STRIPS = 1_000_000;

export default async function main(world: Communicator): Promise<number> {
  let sum = 0;
  for (let strip = world.rank; strip < STRIPS; strip += world.size) {
    sum += 4 / (1 + ((strip + 0.5) / STRIPS) ** 2);
  }
  const pi = await world.allreduce(sum / STRIPS, "sum");
  if (world.rank === 0) console.log(`π ≈ ${pi}, off by ${Math.abs(pi - Math.PI).toExponential(1)}`);
  return pi;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
