// How far an infection spreads, by Gillespie's method, over a grid of parameters and to a target error.
//   deno run -A examples/epidemic.ts
//   skein pool --grid r0=1.2:3:0.2 --grid people=500,5000 --target-error 1% --min-repeats 1000 examples/epidemic.ts
import { defineJob, runJob } from "skein-mpi";

interface Town {
  /** How many others one case infects while all are susceptible. */
  r0: number;
  people: number;
}

const FIRST_CASES = 5;
const DAYS_INFECTIOUS = 7;

// A task is one outbreak. Skein repeats it for each row, and averages the numbers that it returns.
export default defineJob({
  math: "fast",
  run({ r0, people }: Town, { rng }) {
    let susceptible = people - FIRST_CASES;
    let infectious = FIRST_CASES;
    let peak = infectious;
    let days = 0;
    while (infectious > 0) {
      const recoveries = infectious / DAYS_INFECTIOUS;
      const infections = r0 * recoveries * susceptible / people;
      const events = infections + recoveries;
      days -= Math.log(1 - rng.uniform()) / events;
      if (rng.uniform() * events < infections) {
        susceptible--;
        infectious++;
        peak = Math.max(peak, infectious);
      } else infectious--;
    }
    return { share: 1 - susceptible / people, peak, days };
  },
});

if (import.meta.main) {
  const { result: rows } = await runJob<Record<string, number>[]>(import.meta.url, {
    grid: { r0: "1.5:3:0.5", people: [500, 5000] },
    targetError: { share: 0.002 },
    // An outbreak dies out by chance now and then, and a few repeats could miss that.
    minRepeats: 1000,
    progress: true,
  });
  for (const { r0, people, repeats, ...figures } of rows) {
    const [mean, error] = ["share.mean", "share.standardError"].map((name) =>
      figures[name].toFixed(3)
    );
    console.log(`R0 ${r0} among ${people}: ${mean} ± ${error} fall ill (${repeats} outbreaks)`);
  }
}
