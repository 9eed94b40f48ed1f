// A sum whose bits depend on the order of its terms. Arguments: tasks, and milliseconds for each.
import process from "node:process";
import { defineJob } from "skein-mpi";

let hasSpoken = false;

export default defineJob({
  tasks: ([count]) => Number(count),
  async run(index, { random, args: [, ms] }) {
    if (ms !== undefined && !hasSpoken) console.log(`working in ${process.pid}`);
    hasSpoken = true;
    if (ms !== undefined) await new Promise((resolve) => setTimeout(resolve, Number(ms)));
    return random.normal() * 10 ** (index % 12) + random();
  },
  initial: { sum: 0, count: 0 },
  reduce: ({ sum, count }, value) => ({ sum: sum + value, count: count + 1 }),
});
