// Prices a European call by Monte Carlo, until the standard error is small enough.
//   deno run -A examples/option.ts      or      skein pool examples/option.ts
import { defineJob, runJob } from "skein-mpi";
import { add, merge, type Summary, summary } from "skein-mpi/stats";

const [SPOT, STRIKE, RATE, VOLATILITY, YEARS] = [100, 105, 0.05, 0.2, 1];
const PATHS_PER_TASK = 10_000;
const TARGET_ERROR = 0.005;

export default defineJob({
  math: "portable",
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

/** The standard normal distribution function, by its power series. */
function phi(x: number): number {
  let sum = 0;
  for (let n = 0, term = x; n < 100; term *= x * x / (2 * ++n + 1)) sum += term;
  return 0.5 + sum * Math.exp(-x * x / 2) / Math.sqrt(2 * Math.PI);
}

function blackScholes(): number {
  const spread = VOLATILITY * Math.sqrt(YEARS);
  const d1 = (Math.log(SPOT / STRIKE) + RATE * YEARS) / spread + spread / 2;
  return SPOT * phi(d1) - STRIKE * Math.exp(-RATE * YEARS) * phi(d1 - spread);
}

if (import.meta.main) {
  const { result } = await runJob<Summary>(import.meta.url, { progress: true });
  const { mean, standardError, count } = result;
  console.log(`Monte Carlo:   ${mean.toFixed(4)} ± ${standardError.toFixed(4)} (${count} paths)`);
  console.log(`Black-Scholes: ${blackScholes().toFixed(4)}`);
}
