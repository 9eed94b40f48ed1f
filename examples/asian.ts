// Prices an arithmetic Asian call, which has no closed formula, to a target standard error.
//   deno run -A examples/asian.ts [ERROR]      or      skein pool --dashboard examples/asian.ts 0.001
import process from "node:process";
import { defineJob, runJob } from "skein-mpi";
import {
  add,
  type Histogram,
  histogram,
  merge,
  quantile,
  type Summary,
  summary,
} from "skein-mpi/stats";

const [SPOT, STRIKE, RATE, VOLATILITY, YEARS] = [100, 100, 0.05, 0.2, 1];
const STEPS = 64;
const PATHS_PER_TASK = 5000;

interface Tally {
  price: Summary;
  /** Of the stock's average over the year. */
  averages: Histogram;
}

function emptyTally(): Tally {
  return { price: summary(), averages: histogram(60, 160) };
}

export default defineJob({
  math: "fast",
  tasks: Infinity,
  run(_, { rng }) {
    const dt = YEARS / STEPS;
    const drift = (RATE - VOLATILITY * VOLATILITY / 2) * dt;
    const spread = VOLATILITY * Math.sqrt(dt);
    const discount = Math.exp(-RATE * YEARS);
    const tally = emptyTally();
    for (let path = 0; path < PATHS_PER_TASK; path++) {
      let stock = SPOT;
      let sum = 0;
      for (let step = 0; step < STEPS; step++) {
        stock *= Math.exp(drift + spread * rng.normal());
        sum += stock;
      }
      add(tally.averages, sum / STEPS);
      add(tally.price, discount * Math.max(sum / STEPS - STRIKE, 0));
    }
    return tally;
  },
  initial: emptyTally(),
  reduce: merge,
  until: ({ price }, _count, [target = "0.01"]) => price.standardError < Number(target),
});

if (import.meta.main) {
  const args = process.argv.slice(2);
  const { price, averages } =
    (await runJob<Tally>(import.meta.url, { args, progress: true })).result;
  const [low, high] = [0.05, 0.95].map((q) => quantile(averages, q).toFixed(1));
  console.log(`The price is ${price.mean.toFixed(4)} ± ${price.standardError.toFixed(4)}`);
  console.log(`On 90% of the ${price.count} paths the average lay from ${low} to ${high}`);
}
