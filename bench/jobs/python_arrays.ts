// Takes arrays of 10 MB from a Python job, one at a time. The arguments are its Python and their number.
import process from "node:process";
import { runJob } from "skein-mpi";

const [python, count] = process.argv.slice(2);
let right = 0;
await runJob<unknown, Float64Array>(new URL("python_tasks.py", import.meta.url), {
  python,
  workers: 2,
  args: ["arrays", count],
  onResult: (array, index) => right += Number(array[0] === index && array[1_249_999] === index),
});
if (right !== Number(count)) throw new Error(`Only ${right} arrays were right`);
