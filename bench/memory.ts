// The resident memory of a pool's one node, as the count of folded tasks grows.
import process from "node:process";
import { defineJob } from "skein-mpi";

const MARKS = new Map([[1e6, "million"], [1e7, "tenMillion"], [1e8, "hundredMillion"]]);
const figures: Record<string, number> = {};

export default defineJob({
  tasks: 1e8,
  run: (index) => index,
  initial: 0,
  reduce: (sum, value) => sum + value,
  until(_, count) {
    if (count % 1e6 === 0 && MARKS.has(count)) {
      figures[MARKS.get(count)!] = process.memoryUsage().rss / 2 ** 20;
    }
    if (count === 1e8) console.log(JSON.stringify(figures));
    return false;
  },
});
