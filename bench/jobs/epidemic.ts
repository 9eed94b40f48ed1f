// 8,000 outbreaks among 10,000 people by Gillespie's method: 125 million events, each with a branch.
import { defineJob } from "skein-mpi";

const [TASKS, OUTBREAKS, PEOPLE] = [400, 20, 10_000];

export default defineJob({
  math: "fast",
  tasks: TASKS,
  run(_, { rng }) {
    let days = 0;
    for (let outbreak = 0; outbreak < OUTBREAKS; outbreak++) {
      let susceptible = PEOPLE - 5;
      let infectious = 5;
      while (infectious > 0) {
        const infections = 0.3 * infectious * susceptible / PEOPLE;
        const events = infections + 0.15 * infectious;
        days -= Math.log(1 - rng.uniform()) / events;
        if (rng.uniform() * events < infections) {
          susceptible--;
          infectious++;
        } else infectious--;
      }
    }
    return days / OUTBREAKS;
  },
  initial: 0,
  reduce: (mean, days) => mean + days / TASKS,
});
