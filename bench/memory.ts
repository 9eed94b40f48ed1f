// The live heap of a pool's master, and the resident memory of its node, as the folded tasks grow.
import process from "node:process";
import { defineJob } from "skein-mpi";

const MARKS = new Map([[1e6, "1"], [1e7, "10"]]);
const figures: Record<string, number> = {};

export default defineJob({
  tasks: 1e7,
  run: (index) => index,
  initial: 0,
  reduce: (sum, value) => sum + value,
  until(_, count) {
    if (count % 1e6 === 0 && MARKS.has(count)) {
      Reflect.get(globalThis, "gc")();
      figures[`heap ${MARKS.get(count)}`] = process.memoryUsage().heapUsed / 2 ** 20;
      figures[`resident ${MARKS.get(count)}`] = process.memoryUsage().rss / 2 ** 20;
    }
    if (count === 1e7) console.log(JSON.stringify(figures));
    return false;
  },
});
