// A million tasks that each draw three numbers, or with the argument "empty" none.
import { defineJob } from "skein-mpi";

const TASKS = 1_000_000;
let firstMs = 0;

export default defineJob({
  tasks: TASKS,
  run: (_, { rng, args }) => args[0] === "empty" ? 0 : rng.uniform() + rng.normal() + rng.normal(),
  initial: 0,
  reduce: (sum, value) => sum + value,
  until(_, count) {
    if (count === 1) firstMs = performance.now();
    if (count < TASKS) return false;
    console.log(JSON.stringify({ tasks: 1000 * TASKS / (performance.now() - firstMs) }));
    return true;
  },
});
