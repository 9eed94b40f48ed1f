// Skein's side of the message benchmarks. Rank 0 prints one line of JSON.
import type { Communicator, Context } from "skein-mpi";

/** Microseconds a round. The first second is a warm-up, which also decides how many to time. */
async function time(
  world: Communicator,
  rounds: (count: number) => Promise<void>,
): Promise<number> {
  for (let count = 4, spentMs = 0;;) {
    await world.barrier();
    const startMs = performance.now();
    await rounds(count);
    const ms = await world.bcast(performance.now() - startMs);
    if (spentMs > 1000 && ms > 200) return 1000 * ms / count;
    spentMs += ms;
    if (ms < 250) count *= 2;
  }
}

export default async function main(world: Communicator, { args }: Context): Promise<void> {
  const other = 1 - world.rank;
  const pingPong = (data: unknown, into?: Uint8Array) => async (count: number): Promise<void> => {
    for (let round = 0; round < count; round++) {
      if (world.rank === 0) await world.send(data, { dest: other });
      await world.recv({ source: other, into });
      if (world.rank === 1) await world.send(data, { dest: other });
    }
  };
  const repeat = (call: () => Promise<unknown>) => async (count: number): Promise<void> => {
    for (let round = 0; round < count; round++) await call();
  };
  const [small, large] = [new Uint8Array(8), new Uint8Array(2 ** 20)];
  const [one, many] = [new Float64Array(1), new Float64Array(2 ** 17)];
  const [sum, sums] = [new Float64Array(1), new Float64Array(2 ** 17)];
  const measures: Record<string, () => Promise<number>> = {
    latency: async () => await time(world, pingPong(small, small)) / 2,
    object: async () => await time(world, pingPong({ step: 1, name: "x" })) / 2,
    bandwidth: async () => 2 * large.length / await time(world, pingPong(large, large)),
    allreduce: () => time(world, repeat(() => world.allreduce(one, "sum", { into: sum }))),
    allreduceLarge: () => time(world, repeat(() => world.allreduce(many, "sum", { into: sums }))),
    agree: () => time(world, repeat(() => world.agree(1))),
  };
  const results: Record<string, number> = {};
  for (const name of args) results[name] = await measures[name]();
  if (world.rank === 0) console.log(JSON.stringify(results));
}
