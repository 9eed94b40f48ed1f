// Tasks that wait for the milliseconds in the argument, and use no CPU. A worker's first task is
// short, and prints a line as it ends.
import { defineJob } from "skein-mpi";

let isFirst = true;

export default defineJob({
  tasks: 1_000_000,
  async run(_, { args }) {
    await new Promise((resolve) => setTimeout(resolve, isFirst ? 50 : Number(args[0])));
    if (isFirst) console.log("finished");
    isFirst = false;
  },
  initial: 0,
  reduce: (count) => count + 1,
});
