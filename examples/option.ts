// Prices a European call by Monte Carlo, until the standard error is small enough.
//   deno run -A examples/option.ts      or      skein pool examples/option.ts
import { defineJob, runJob } from "skein-mpi";
import { normalCdf } from "skein-mpi/math";
import { add, merge, type Summary, summary } from "skein-mpi/stats";

const [SPOT, STRIKE, RATE, VOLATILITY, YEARS] = [100, 105, 0.05, 0.2, 1];
const PATHS_PER_TASK = 10_000;
const TARGET_ERROR = 0.005;

export default defineJob({
  math: "fast",
  tasks: Infinity,
  run(_, { rng }) {
    const drift = (RATE - VOLATILITY * VOLATILITY / 2) * YEARS;
    const discount = Math.exp(-RATE * YEARS);
    const payoffs = summary();
    for (let path = 0; path < PATHS_PER_TASK; path++) {
      const final = SPOT * Math.exp(rng.normal(drift, VOLATILITY * Math.sqrt(YEARS)));
      add(payoffs, discount * Math.max(final - STRIKE, 0));
    }
    return payoffs;
  },
  initial: summary(),
  reduce: merge,
  until: (price) => price.standardError < TARGET_ERROR,
});

function blackScholes(): number {
  const spread = VOLATILITY * Math.sqrt(YEARS);
  const d1 = (Math.log(SPOT / STRIKE) + RATE * YEARS) / spread + spread / 2;
  return SPOT * normalCdf(d1) - STRIKE * Math.exp(-RATE * YEARS) * normalCdf(d1 - spread);
}

if (import.meta.main) {
  const { result } = await runJob<Summary>(import.meta.url, { progress: true });
  const { mean, standardError, count } = result;
  console.log(`Monte Carlo:   ${mean.toFixed(4)} ± ${standardError.toFixed(4)} (${count} paths)`);
  console.log(`Black-Scholes: ${blackScholes().toFixed(4)}`);
}
