// The 2-D Ising model by Metropolis, over a range of temperatures, against Onsager's exact result.
//   deno run -A examples/ising.ts      or      skein pool examples/ising.ts
import process from "node:process";
import { defineJob, type Rng, runJob } from "skein-mpi";
import { add, merge, type Summary, summary } from "skein-mpi/stats";

const TEMPERATURES = [1.5, 1.8, 2.0, 2.1, 2.2, 2.6, 3.0];
/** Successive sweeps are correlated, so the error comes from the spread of independent chains. */
const CHAINS = 16;
const SIDE = 48;
const [WARM_UP_SWEEPS, MEASURED_SWEEPS] = [300, 700];

/** Offers every spin a flip, and returns the magnetisation of the whole lattice. */
function sweep(spins: Int8Array, temperature: number, rng: Rng): number {
  // The chance of a flip, by the spin times the sum of its neighbours, from 0 to 4.
  const chances = [0, 1, 2, 3, 4].map((alignment) => Math.exp(-2 * alignment / temperature));
  let sum = 0;
  for (let y = 0; y < SIDE; y++) {
    const [row, up, down] = [y, y + SIDE - 1, y + 1].map((at) => at % SIDE * SIDE);
    for (let x = 0; x < SIDE; x++) {
      const neighbours = spins[up + x] + spins[down + x] +
        spins[row + (x + 1) % SIDE] + spins[row + (x + SIDE - 1) % SIDE];
      const alignment = spins[row + x] * neighbours;
      if (alignment <= 0 || rng.uniform() < chances[alignment]) spins[row + x] *= -1;
      sum += spins[row + x];
    }
  }
  return sum / spins.length;
}

export default defineJob({
  math: "fast",
  tasks: TEMPERATURES.flatMap((temperature) => Array<number>(CHAINS).fill(temperature)),
  run(temperature, { rng }) {
    const spins = new Int8Array(SIDE * SIDE).fill(1);
    for (let count = 0; count < WARM_UP_SWEEPS; count++) sweep(spins, temperature, rng);
    const chain = summary();
    for (let count = 0; count < MEASURED_SWEEPS; count++) {
      add(chain, sweep(spins, temperature, rng));
    }
    // One summary for each temperature, of which this task adds to one.
    return TEMPERATURES.map((other) => summary(other === temperature ? [chain.mean] : []));
  },
  initial: TEMPERATURES.map(() => summary()),
  reduce: merge,
});

/** Of an infinite lattice. It is 0 above the critical temperature of 2.269. */
function onsager(temperature: number): number {
  return Math.pow(Math.max(0, 1 - Math.pow(Math.sinh(2 / temperature), -4)), 1 / 8);
}

if (import.meta.main) {
  const { result } = await runJob<Summary[]>(import.meta.url, { progress: true });
  console.log("   T   magnetisation      Onsager");
  const agreements = result.map(({ mean, standardError }, at) => {
    const exact = onsager(TEMPERATURES[at]);
    const measured = `${mean.toFixed(4).padStart(7)} ± ${standardError.toFixed(4)}`;
    console.log(`${TEMPERATURES[at].toFixed(2)}  ${measured}    ${exact.toFixed(4)}`);
    return Math.abs(mean - exact) < 4 * standardError;
  });
  if (agreements.includes(false)) process.exit(1);
  console.log("VERIFIED: each is within four standard errors");
}
