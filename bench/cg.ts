// The 15 rounds of NAS CG class A, without the making of the matrix. peers/cg.c does the same.
import type { Communicator } from "skein-mpi";
import { advance, checkZeta, CLASSES, firstState, makeRows } from "../examples/cg.ts";

/** The milliseconds that the rounds took, and their result. */
export async function timeRounds(world: Communicator): Promise<{ rounds: number; zeta: number }> {
  const { A } = CLASSES;
  const rows = makeRows(A, world);
  // As NASA specifies, one round is run before the clock starts.
  await advance(world, A, rows, firstState(rows));
  let state = firstState(rows);
  await world.barrier();
  const startMs = performance.now();
  while (state.round < A.rounds) state = await advance(world, A, rows, state);
  return { rounds: performance.now() - startMs, zeta: checkZeta(A, state) };
}

export default async function main(world: Communicator): Promise<void> {
  const figures = await timeRounds(world);
  if (world.rank === 0) console.log(JSON.stringify(figures));
}
