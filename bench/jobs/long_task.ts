// One task of a minute that never yields. It prints each of its 600 steps as it ends.
import { defineJob, type TaskContext } from "skein-mpi";

export default defineJob({
  tasks: 1,
  run(_, { rng, checkpoint, restored }: TaskContext<{ step: number; sum: number }>) {
    const state = restored ?? { step: 0, sum: 0 };
    while (state.step < 600) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
      state.sum += rng.normal();
      console.log("step", ++state.step);
      checkpoint(state);
    }
    return state.sum;
  },
});
