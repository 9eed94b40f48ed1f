// Walks that take seconds, and whose ends depend on every number that they drew.
import { defineJob } from "skein-mpi";

export const [TASKS, ROUNDS] = [4, 600];

export const advance = (x, random) => x * 0.999 + random();

export default defineJob({
  tasks: TASKS,
  async run(_, { random, checkpoint, restored }) {
    const state = restored ?? { round: 0, x: 0 };
    if (restored) console.log("restored");
    while (state.round < ROUNDS) {
      await new Promise((resolve) => setTimeout(resolve, 10));
      state.x = advance(state.x, random);
      if (++state.round % 50 === 0) console.log("working");
      checkpoint(state);
    }
    return state.x;
  },
});
