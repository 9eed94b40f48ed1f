// An arithmetic Asian call: 2 million paths of 64 steps, with a call for each normal number.
import { defineJob } from "skein-mpi";

const [TASKS, PATHS, STEPS] = [400, 5000, 64];

export default defineJob({
  math: "fast",
  tasks: TASKS,
  run(_, { rng }) {
    const drift = (0.05 - 0.2 * 0.2 / 2) / STEPS;
    const spread = 0.2 * Math.sqrt(1 / STEPS);
    let payoffs = 0;
    for (let path = 0; path < PATHS; path++) {
      let stock = 100;
      let sum = 0;
      for (let step = 0; step < STEPS; step++) {
        sum += stock *= Math.exp(drift + spread * rng.normal());
      }
      payoffs += Math.max(sum / STEPS - 100, 0);
    }
    return Math.exp(-0.05) * payoffs / PATHS;
  },
  initial: 0,
  reduce: (price, value) => price + value / TASKS,
});
