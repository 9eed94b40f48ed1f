// Nanoseconds for a call of each fast function and of the engine's, in a loop that is compiled as it runs.
import { defineJob } from "skein-mpi";
import * as fast from "skein-mpi/math";

const CALLS = 20_000_000;
const LOOP = `let sum = 0;
  for (let round = 0; round < ${CALLS} / numbers.length; round++) {
    for (let at = 0; at < numbers.length; at++) sum += f(numbers[at], 1.7);
  }
  return sum;`;

export default defineJob({
  tasks: 1,
  run(_, { rng, args: [side] }) {
    const numbers = rng.fillUniform(new Float64Array(4000), 0, 4);
    const figures = (["exp", "log", "sin", "pow"] as const).map((name) => {
      // Each function needs a loop of its own, or the engine could not inline it.
      const loop = new Function("f", "numbers", `${LOOP} // ${name}`);
      const startMs = performance.now();
      loop(side === "fast" ? fast[name] : Math[name], numbers);
      return [name, 1e6 * (performance.now() - startMs) / CALLS];
    });
    console.log(JSON.stringify(Object.fromEntries(figures)));
  },
});
