import { defineJob } from "skein-mpi";

export default defineJob({
  math: "portable",
  tasks: 100,
  run: (index: number) => index * index,
  initial: 0,
  reduce: (sum: number, square: number) => sum + square,
});
