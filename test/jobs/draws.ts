// Hashes of all that `rng` and `random` draw. Arguments: "simd" or "plain", and milliseconds a task.
import { defineJob } from "skein-mpi";
import { add, summary } from "skein-mpi/stats";
import { drawAll } from "./draw_all.ts";

export default defineJob({
  math: "portable",
  tasks: 60,
  async run(_, { rng, random, args: [engine, ms = 0] }) {
    // As on an engine without SIMD, which finds that module invalid.
    let isAsked = globalThis.hasDrawn;
    if (engine === "plain") WebAssembly.validate = () => !(isAsked = true);
    const draws = [...drawAll(rng), random(), random.normal()];
    if (engine === "plain" && !isAsked) throw new Error("The module with SIMD was not refused");
    globalThis.hasDrawn = true;
    await new Promise((resolve) => setTimeout(resolve, Number(ms)));
    return new Uint32Array(Float64Array.from(draws).buffer).reduce(
      (hash, word) => Math.imul(hash ^ word, 0x01000193) >>> 0,
    );
  },
  initial: summary(),
  reduce: add,
});
