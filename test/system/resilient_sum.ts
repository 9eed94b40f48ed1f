// Adds up its ranks 300 times. Halfway it waits for the loss of some, which the test provides.
import { resilient } from "skein-mpi";

export default resilient(async (comm, run) => {
  const state = run.restored ?? { step: 0, sum: 0 };
  while (state.step < 300) {
    state.sum += await comm.allreduce(comm.rank, "sum");
    if (++state.step % 100 === 0) await run.checkpoint(state);
    if (state.step !== 150 || run.recoveries > 0) continue;
    if (comm.rank === 0) console.log("saved");
    for (;;) await comm.barrier().then(() => run.sleep(20));
  }
  if (comm.rank === 0) console.log(`sum ${state.sum} after a recovery`);
});
