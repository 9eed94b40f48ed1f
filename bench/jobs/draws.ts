// Nanoseconds for each random number, inside a task. It also runs on a release that has no `rng`.
import { defineJob } from "skein-mpi";

const COUNT = 16_384;
const SPAN_MS = 400;

/** `draw` gives `COUNT` numbers. The first of two spans is the warm-up. */
function nanoseconds(draw: () => unknown): number {
  return [0, 1].map(() => {
    const startMs = performance.now();
    let rounds = 0;
    for (; performance.now() - startMs < SPAN_MS; rounds++) draw();
    return 1e6 * (performance.now() - startMs) / (rounds * COUNT);
  })[1];
}

export default defineJob({
  tasks: 1,
  run(_, { rng, random }) {
    const array = new Float64Array(COUNT);
    console.log(JSON.stringify({
      random: nanoseconds(() => {
        for (let at = 0; at < COUNT; at++) array[at] = random();
      }),
      randomNormal: nanoseconds(() => {
        for (let at = 0; at < COUNT; at++) array[at] = random.normal();
      }),
      ...rng && {
        fillUniform: nanoseconds(() => rng.fillUniform(array)),
        fillNormal: nanoseconds(() => rng.fillNormal(array)),
        normal: nanoseconds(() => {
          for (let at = 0; at < COUNT; at++) array[at] = rng.normal();
        }),
      },
    }));
  },
});
