// The daily loss that a portfolio exceeds once in 1,000 days, with its interval, and the mean loss beyond it.
//   deno run -A examples/tail_risk.ts      or      skein pool --dashboard examples/tail_risk.ts
import { defineJob, runJob } from "skein-mpi";
import {
  add,
  merge,
  quantile,
  quantileInterval,
  type Sketch,
  sketch,
  tailMean,
} from "skein-mpi/stats";

const HOLDINGS = [400_000, 350_000, 250_000];
const DAILY_MEANS = [0.0004, 0.0003, 0.0001];
const VOLATILITIES = [0.018, 0.012, 0.005];
const CORRELATIONS = [[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]];
/** The returns follow Student's t. The fewer its degrees of freedom, the heavier its tails. */
const DEGREES = 5;
const LEVEL = 0.999;

const NO_DRIFT = HOLDINGS.map(() => 0);
const COVARIANCE = CORRELATIONS.map((row, one) =>
  row.map((correlation, other) => correlation * VOLATILITIES[one] * VOLATILITIES[other])
);

export default defineJob({
  math: "fast",
  tasks: Infinity,
  run(_, { rng }) {
    const losses = sketch();
    for (let day = 0; day < 50_000; day++) {
      const shocks = rng.multivariateNormal(NO_DRIFT, COVARIANCE);
      // One scale for all assets makes them crash together, and this one keeps their variances.
      const scale = Math.sqrt((DEGREES - 2) / rng.chiSquared(DEGREES));
      let loss = 0;
      for (let asset = 0; asset < HOLDINGS.length; asset++) {
        loss += HOLDINGS[asset] * (1 - Math.exp(DAILY_MEANS[asset] + scale * shocks[asset]));
      }
      add(losses, loss);
    }
    return losses;
  },
  initial: sketch(),
  reduce: merge,
  until(losses) {
    const [low, high] = quantileInterval(losses, LEVEL);
    return high - low < 0.02 * low;
  },
});

if (import.meta.main) {
  const { result: losses } = await runJob<Sketch>(import.meta.url, { progress: true });
  const [low, high] = quantileInterval(losses, LEVEL).map(Math.round);
  const atRisk = Math.round(quantile(losses, LEVEL));
  console.log(`Value at risk: ${atRisk}, and with 95% confidence from ${low} to ${high}`);
  console.log(
    `Expected shortfall: ${Math.round(tailMean(losses, LEVEL))}, from ${losses.count} days`,
  );
}
