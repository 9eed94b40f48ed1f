// The option of asian.ts by plain sampling, to the standard error of examples/asian_sobol.ts.
import { defineJob } from "skein-mpi";
import { add, summary } from "skein-mpi/stats";
import asian from "./asian.ts";

export default defineJob({
  math: "fast",
  tasks: Infinity,
  run: asian.run,
  initial: summary(),
  reduce: add,
  until: (price) => price.count >= 16 && price.standardError < 0.0005,
});
