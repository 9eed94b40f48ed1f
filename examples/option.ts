// Prices a European call by Monte Carlo, until the standard error is small enough.
import { defineJob, runJob } from "skein-mpi";

const [SPOT, STRIKE, RATE, VOLATILITY, YEARS] = [100, 105, 0.05, 0.2, 1];
const PATHS_PER_TASK = 10_000;
const TARGET_ERROR = 0.005;

interface Sums {
  paths: number;
  sum: number;
  squares: number;
}

function estimate({ paths, sum, squares }: Sums): { price: number; error: number } {
  const price = sum / paths;
  return { price, error: Math.sqrt((squares / paths - price * price) / (paths - 1)) };
}

export default defineJob({
  math: "portable",
  tasks: Infinity,
  run(_, { random }): Sums {
    const drift = (RATE - VOLATILITY * VOLATILITY / 2) * YEARS;
    const discount = Math.exp(-RATE * YEARS);
    let [sum, squares] = [0, 0];
    for (let path = 0; path < PATHS_PER_TASK; path++) {
      const final = SPOT * Math.exp(drift + VOLATILITY * Math.sqrt(YEARS) * random.normal());
      const payoff = discount * Math.max(final - STRIKE, 0);
      sum += payoff;
      squares += payoff * payoff;
    }
    return { paths: PATHS_PER_TASK, sum, squares };
  },
  initial: { paths: 0, sum: 0, squares: 0 },
  reduce: (a, b) => ({
    paths: a.paths + b.paths,
    sum: a.sum + b.sum,
    squares: a.squares + b.squares,
  }),
  until: (total) => estimate(total).error < TARGET_ERROR,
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
  const { result } = await runJob<Sums>(import.meta.url, { progress: true });
  const { price, error } = estimate(result);
  console.log(`Monte Carlo:   ${price.toFixed(4)} ± ${error.toFixed(4)} (${result.paths} paths)`);
  console.log(`Black-Scholes: ${blackScholes().toFixed(4)}`);
}
