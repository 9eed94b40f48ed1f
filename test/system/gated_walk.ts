// A random walk that saves halfway, and then waits for the file that is its argument.
import { existsSync } from "node:fs";
import { createRng, resilient } from "skein-mpi";

export default resilient(async (comm, run) => {
  const state = run.restored ?? { step: 0, sum: 0, rng: createRng(7, comm.rank) };
  if (comm.rank === 0) console.log(`from step ${state.step}`);
  while (state.step < 100) {
    while (state.step === 50 && !await comm.allreduce(Number(existsSync(run.args[0])), "min")) {
      await run.sleep(200);
    }
    state.sum += await comm.allreduce(state.rng.normal(), "sum");
    if (++state.step % 10 === 0) await run.checkpoint(state);
    if (state.step === 50 && comm.rank === 0) console.log("saved");
  }
  return state.sum;
});
