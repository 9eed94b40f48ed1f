// A total that depends on every message of every step, and not on the number of ranks.
import { resilient } from "skein-mpi";

const PRIME = 1_000_003;
const ITEMS = 64;

export function share(step, rank, size) {
  let sum = 0;
  for (let item = rank; item < ITEMS; item += size) sum += (step * 7919 + item) ** 2 % PRIME;
  return sum;
}

export const fold = (total, sum) => (31 * total + sum) % PRIME;

export default resilient(async (comm, run) => {
  const { rank, size } = comm;
  let { step, total } = run.restored ?? { step: 0, total: 0 };
  while (step < Number(run.args[0])) {
    const message = new Float64Array(step % 10 === 0 ? 20_000 : 10).fill(share(step, rank, size));
    const ring = { dest: (rank + 1) % size, source: (rank + size - 1) % size };
    const { data } = await comm.sendrecv(message, ring);
    total = fold(total, await comm.allreduce(data.at(-1), "sum"));
    await run.sleep(20);
    if (++step % 25 !== 0) continue;
    await run.checkpoint({ step, total, ballast: new Float64Array(50_000) });
    if (rank === 0) console.log(`checkpoint after ${run.recoveries} recoveries on ${size} ranks`);
  }
  return total;
}, (args) => JSON.parse(args[1]));
