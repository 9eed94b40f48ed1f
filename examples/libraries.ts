// Two libraries with communicators and state of their own. Neither has any recovery code: a repair
// starts at the world and goes down to them, and one checkpoint holds them and the program.
//   deno run -A examples/libraries.ts
import { type Communicator, launch, resilient, type Run } from "skein-mpi";

type Registry = Pick<Run, "register">;

/** Passes numbers round the ring, stirring them on the way. */
function mixer(comm: Communicator, run: Registry): () => Promise<number> {
  const { rank, size } = comm;
  let value = rank + 1;
  run.register("mixer", { save: () => value, restore: (saved) => value = saved });
  const neighbours = { dest: (rank + 1) % size, source: (rank + size - 1) % size };
  return async () =>
    value = ((await comm.sendrecv<number>(value, neighbours)).data * 31 + rank) % 1009;
}

/** Keeps the largest sample of each round. */
function recorder(comm: Communicator, run: Registry) {
  const peaks: number[] = [];
  run.register("recorder", { save: () => peaks, restore: (saved) => peaks.push(...saved) });
  return { peaks, add: async (sample: number) => peaks.push(await comm.allreduce(sample, "max")) };
}

export default resilient(async (comm, run: Run<number, Communicator[]>) => {
  const next = mixer(run.setup[0], run);
  const { peaks, add } = recorder(run.setup[1], run);
  for (let round = run.restored ?? 0; round < 6;) {
    await add(await next());
    if (++round % 2 === 0) await run.checkpoint(round);
    const isDoomed = run.args.includes("--crash") && comm.rank === 2 && run.generation === 0;
    if (isDoomed && round === 3) await run.crash();
  }
  if (comm.rank === 0) console.log(`After ${run.recoveries} recoveries the peaks are ${peaks}`);
  return peaks;
}, { store: { copies: 2 }, setup: async (comm) => [await comm.dup(), await comm.dup()] });

if (import.meta.main) await launch(import.meta.url, { ranks: 4, nodes: 2, args: ["--crash"] });
