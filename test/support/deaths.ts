import { simulate } from "skein-mpi/sim";
import { seededRandom } from "../../src/sim/clock.ts";

/**
 * Runs with a first death at any step, and further ones soon after it or in the first newcomers: so
 * during checkpoints, repairs and replays.
 */
export async function withDeaths(program, options, { seeds, deaths = 2, spared = [] }, check) {
  const { steps } = await simulate(program, { ...options, quiet: true });
  const ranks = [...steps.keys()].filter((rank) => !spared.includes(rank));
  for (let seed = 0; seed < seeds; seed++) {
    const random = seededRandom(seed, 7);
    const below = (limit) => Math.floor(random() * limit);
    const type = () => random() < 0.5 ? "crash" : "kill";
    const rank = ranks[below(ranks.length)];
    const step = below(steps[rank]);
    const faults = [{ type: type(), rank, at: { step } }];
    while (faults.length < deaths) {
      const newcomer = { rank: `+${below(faults.length)}`, step: below(60) };
      const other = ranks[below(ranks.length)];
      faults.push(
        [
          { type: type(), rank: other, at: { rank, step } },
          { type: type(), rank: other, at: { step: step + below(40) } },
          { type: type(), rank: other, at: newcomer },
          { type: type(), rank: newcomer.rank, at: newcomer },
        ][below(4)],
      );
    }
    const run = await simulate(program, { ...options, seed, faults, quiet: true });
    try {
      check(run);
    } catch (error) {
      error.message += `\nwith ${JSON.stringify({ seed, faults })}`;
      throw error;
    }
  }
}
