// A few tasks that share a large table. The argument is its size in MB.
import { defineJob } from "skein-mpi";

export default defineJob({
  tasks: 8,
  data: ([megabytes]) => new Uint8Array(Number(megabytes) * 1e6).fill(1),
  run: (task, { data }) => data!.at(-1 - task)!,
  initial: 0,
  reduce: (sum, byte) => sum + byte,
});
