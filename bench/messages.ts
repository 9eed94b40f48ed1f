// Skein's side of the message benchmarks. Rank 0 prints one line of JSON.
import { type Communicator, type Context, launch } from "skein-mpi";
import { microseconds } from "./timing.ts";

const BURST = 1000;

export default async function main(world: Communicator, { args }: Context): Promise<void> {
  // The nodes connect during the first call, which must not count as warm-up.
  await world.barrier();
  const time = (rounds: (count: number) => Promise<void>): Promise<number> =>
    microseconds(rounds, (ms) => world.allreduce(world.rank === 0 ? ms : 0, "max"));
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
  const shared = new Uint8Array(new SharedArrayBuffer(large.length));
  const burst = async (): Promise<void> => {
    for (let at = 1; at < BURST; at++) {
      await (world.rank === 0
        ? world.send(small, { dest: 1 })
        : world.recv({ source: 0, into: small }));
    }
    await pingPong(small, small)(1);
  };
  const measures: Record<string, () => Promise<number>> = {
    latency: async () => await time(pingPong(small, small)) / 2,
    object: async () => await time(pingPong({ step: 1, name: "x" })) / 2,
    bandwidth: async () => 2 * large.length / await time(pingPong(large, large)),
    shared: async () => 2 * large.length / await time(pingPong(shared, shared)),
    rate: async () => 1e6 * BURST / await time(repeat(burst)),
    allreduce: () => time(repeat(() => world.allreduce(one, "sum", { into: sum }))),
    allreduceLarge: () => time(repeat(() => world.allreduce(many, "sum", { into: sums }))),
    agree: () => time(repeat(() => world.agree(1))),
  };
  const results: Record<string, number> = {};
  for (const name of args) results[name] = await measures[name]();
  if (world.rank === 0) console.log(JSON.stringify(results));
}

if (import.meta.main) await launch(import.meta.url, JSON.parse(Deno.args[0]));
