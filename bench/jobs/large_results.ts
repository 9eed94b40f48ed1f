// Results of 10 MB each, collected by `runJob`. The argument is their size together, in MB.
import process from "node:process";
import { defineJob, runJob } from "skein-mpi";

export default defineJob({
  tasks: ([megabytes]) => Number(megabytes) / 10,
  run: (task) => new Float64Array(1_250_000).fill(task),
});

if (import.meta.main) {
  const options = { args: process.argv.slice(2), workers: 2 };
  const { result } = await runJob<Float64Array[]>(import.meta.url, options);
  const right = result.filter((array, task) => array[0] === task && array[1_249_999] === task);
  console.log(JSON.stringify({ right: right.length }));
}
