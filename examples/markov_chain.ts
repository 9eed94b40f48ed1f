// Long Markov chains that outlive their hosts: Metropolis sampling of a double well.
//   deno run -A examples/markov_chain.ts
//   skein pool --journal state examples/markov_chain.ts 5e9      (then stop it, and start it again)
import { defineJob, runJob, type TaskContext } from "skein-mpi";
import { merge, type Summary, summary } from "skein-mpi/stats";

const STEPS_IN_A_ROUND = 10_000;

/** All that a chain changes as it goes. Skein saves the position of `rng` beside it. */
interface Chain {
  steps: number;
  x: number;
  sumOfSquares: number;
}

const energy = (x: number): number => (x * x - 1) ** 2;

export default defineJob({
  math: "fast",
  tasks: 8,
  run(_, { rng, args: [length = "2e6"], restored, checkpoint }: TaskContext<Chain>) {
    const chain = restored ?? { steps: 0, x: 1, sumOfSquares: 0 };
    while (chain.steps < Number(length)) {
      for (let step = 0; step < STEPS_IN_A_ROUND; step++) {
        const proposal = chain.x + rng.normal();
        if (rng.exponential() > energy(proposal) - energy(chain.x)) chain.x = proposal;
        chain.sumOfSquares += chain.x ** 2;
      }
      chain.steps += STEPS_IN_A_ROUND;
      // This saves only every 30 s, or when the host has been asked to leave.
      checkpoint(chain);
    }
    return summary([chain.sumOfSquares / chain.steps]);
  },
  initial: summary(),
  reduce: merge,
});

if (import.meta.main) {
  const { result } = await runJob<Summary>(import.meta.url, { progress: true });
  const estimate = `${result.mean.toFixed(4)} ± ${result.standardError.toFixed(4)}`;
  console.log(`The mean of x² is ${estimate}. Quadrature gives 0.8327`);
}
