// Master and workers by hand: rank 0 hands out ranges in which to count primes, and gives the range
// of a dead worker to another. Rank 2 crashes on purpose. (A pool does all of this for you.)
import { type Communicator, type Context, launch, ProcFailedError } from "skein-mpi";

const RANGES = 40;
const WIDTH = 25_000;

export default function main(world: Communicator, context: Context): Promise<number | void> {
  return world.rank === 0 ? master(world) : worker(world, context);
}

async function master(world: Communicator): Promise<number> {
  const waiting = Array.from({ length: RANGES }, (_, range) => range);
  const idle = Array.from({ length: world.size - 1 }, (_, at) => at + 1);
  const busy = new Map<number, number>();
  let primes = 0;
  while (waiting.length + busy.size > 0) {
    try {
      while (waiting.length > 0 && idle.length > 0) {
        const dest = idle.pop()!;
        busy.set(dest, waiting.shift()!);
        await world.send(busy.get(dest), { dest });
      }
      const { data, source } = await world.recv<number>();
      primes += data;
      busy.delete(source);
      idle.push(source);
    } catch (error) {
      if (!(error instanceof ProcFailedError)) throw error;
      // Acknowledging the dead lets the wildcard receive wait again.
      const dead = world.getFailed();
      world.ackFailed(dead.length);
      if (dead.length === world.size - 1) throw new Error("Every worker has died");
      for (const rank of dead.filter((rank) => busy.has(rank))) {
        console.log(`Worker ${rank} died; range ${busy.get(rank)} goes to another`);
        waiting.push(busy.get(rank)!);
        busy.delete(rank);
      }
    }
  }
  await Promise.allSettled(idle.map((dest) => world.send(null, { dest })));
  console.log(`There are ${primes} primes below ${RANGES * WIDTH}`);
  return primes;
}

async function worker(world: Communicator, { crash }: Context): Promise<void> {
  while (true) {
    const { data: range } = await world.recv<number | null>({ source: 0 });
    if (range === null) return;
    if (world.rank === 2) await crash();
    let primes = 0;
    for (let n = range * WIDTH; n < (range + 1) * WIDTH; n++) if (isPrime(n)) primes++;
    await world.send(primes, { dest: 0 });
  }
}

function isPrime(n: number): boolean {
  for (let divisor = 2; divisor * divisor <= n; divisor++) if (n % divisor === 0) return false;
  return n > 1;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
