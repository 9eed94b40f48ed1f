// Counts to 4 with a checkpoint in a directory at each step. FATE says what happens at step 3.
import process from "node:process";
import { resilient } from "skein-mpi";

export default function main(world, context) {
  const { FATE, CHECKPOINTS } = process.env;
  return resilient(async (comm, run) => {
    const state = run.restored ?? { step: 0, sum: 0n, seen: new Map(), ballast: new Uint8Array(0) };
    console.log(`rank ${comm.rank} starts at ${state.step}`);
    while (state.step < 4) {
      state.seen.set(++state.step, Float64Array.of(comm.rank));
      state.sum += await comm.allreduce(BigInt(state.step * (comm.rank + 1)), "sum");
      state.ballast = new Uint8Array(FATE === "grows" && state.step === 3 ? 2 ** 25 : 0);
      if (FATE === "waits" && state.step === 3) await (console.log("waiting"), run.sleep(100_000));
      await run.checkpoint(state);
    }
    console.log(`sum ${state.sum} of ${state.seen.size} steps`);
  }, { store: { directory: CHECKPOINTS } })(world, context);
}
