// A sum whose bits depend on the order of its terms. Arguments: tasks, and milliseconds for each.
import { defineJob } from "skein-mpi";

let hasSpoken = false;

export default defineJob({
  math: "portable",
  tasks: ([count]) => Number(count),
  async run(index, { random, args: [, ms] }) {
    if (ms !== undefined && !hasSpoken) console.log(`working in ${globalThis.Deno?.pid}`);
    hasSpoken = true;
    if (ms !== undefined) await new Promise((resolve) => setTimeout(resolve, Number(ms)));
    return Math.sin(random.normal()) * Number(`1e${index % 12}`) + random();
  },
  initial: { sum: 0, count: 0 },
  reduce: ({ sum, count }, value) => ({ sum: sum + value, count: count + 1 }),
});
