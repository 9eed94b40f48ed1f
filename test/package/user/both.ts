// A job that goes on until tasks have run on both runtimes.
import { defineJob } from "skein-mpi";

export default defineJob({
  math: "portable",
  tasks: Infinity,
  async run(_, { random }) {
    await new Promise((resolve) => setTimeout(resolve, 5));
    return { engine: "Deno" in globalThis ? "deno" : "node", value: Math.sin(random.normal()) };
  },
  initial: { engines: [] as string[], sum: 0 },
  reduce: ({ engines, sum }, { engine, value }) => ({
    engines: [...new Set([...engines, engine])].sort(),
    sum: sum + value,
  }),
  until: ({ engines }) => engines.length === 2,
});
