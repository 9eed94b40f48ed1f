// The option of asian.ts with Sobol points and a Brownian bridge, which need far fewer paths.
//   deno run -A examples/asian_sobol.ts      or      skein pool examples/asian_sobol.ts
import { defineJob, runJob } from "skein-mpi";
import { brownianBridge } from "skein-mpi/math";
import { add, type Summary, summary } from "skein-mpi/stats";

const [SPOT, STRIKE, RATE, VOLATILITY] = [100, 100, 0.05, 0.2];
const STEPS = 64;
/** Sobol points are most even in powers of two. */
const PATHS_PER_TASK = 8192;

export default defineJob({
  math: "fast",
  tasks: Infinity,
  run(_, { rng }) {
    const drift = (RATE - VOLATILITY * VOLATILITY / 2) / STEPS;
    const points = rng.sobol(STEPS);
    const normals = new Float64Array(STEPS);
    const motion = new Float64Array(STEPS);
    let payoffs = 0;
    for (let path = 0; path < PATHS_PER_TASK; path++) {
      brownianBridge(points.nextNormal(normals), motion);
      let sum = 0;
      for (let step = 0; step < STEPS; step++) {
        sum += SPOT * Math.exp(drift * (step + 1) + VOLATILITY * motion[step]);
      }
      payoffs += Math.max(sum / STEPS - STRIKE, 0);
    }
    // One task's paths depend on each other, but each task has its own scramble. So only the
    // tasks' means go into the summary.
    return Math.exp(-RATE) * payoffs / PATHS_PER_TASK;
  },
  initial: summary(),
  reduce: add,
  until: (price) => price.count >= 16 && price.standardError < 0.0005,
});

if (import.meta.main) {
  const { result: price } = await runJob<Summary>(import.meta.url, { progress: true });
  const estimate = `${price.mean.toFixed(5)} ± ${price.standardError.toFixed(5)}`;
  console.log(`The price is ${estimate}, from ${price.count * PATHS_PER_TASK} paths`);
}
