// Tasks that use no CPU. A worker prints a line when it has finished its first, which is short.
import { defineJob } from "skein-mpi";

let isFirst = true;

export default defineJob({
  tasks: 1_000_000,
  async run() {
    await new Promise((resolve) => setTimeout(resolve, isFirst ? 50 : 1000));
    if (isFirst) console.log("finished");
    isFirst = false;
  },
  initial: 0,
  reduce: (count) => count + 1,
});
