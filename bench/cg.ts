// The 15 rounds of NAS CG class A, without the making of the matrix. peers/cg.c does the same.
import type { Communicator } from "skein-mpi";
import { advance, checkZeta, CLASSES, firstState, makeRows } from "../examples/cg.ts";

export default async function main(world: Communicator): Promise<void> {
  const { A } = CLASSES;
  const rows = makeRows(A, world);
  // As NASA specifies, one round is run before the clock starts.
  await advance(world, A, rows, firstState(rows));
  let state = firstState(rows);
  await world.barrier();
  const startMs = performance.now();
  while (state.round < A.rounds) state = await advance(world, A, rows, state);
  const rounds = performance.now() - startMs;
  const zeta = checkZeta(A, state);
  if (world.rank === 0) console.log(JSON.stringify({ rounds, zeta }));
}
