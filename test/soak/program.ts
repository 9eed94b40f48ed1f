// A total that depends on every message of every step, and not on the number of ranks.
// The argument is JSON: `{ steps, options, isMixed, resetsLanes }`.
import { resilient } from "skein-mpi";

const PRIME = 1_000_003;
const ITEMS = 64;
const [HALO, LARGE] = [20_000, 200_000];

function share(step, rank, size) {
  let sum = 0;
  for (let item = rank; item < ITEMS; item += size) sum += (step * 7919 + item) ** 2 % PRIME;
  return sum;
}

const fold = (total, sum) => (31 * total + sum) % PRIME;

export function expectedTotal(steps) {
  let total = 0;
  for (let step = 0; step < steps; step++) total = fold(total, share(step, 0, 1));
  return total;
}

const ringSum = (comm) => async (step) => {
  const { rank, size } = comm;
  const message = new Float64Array(step % 10 === 0 ? 20_000 : 10).fill(share(step, rank, size));
  const ring = { dest: (rank + 1) % size, source: (rank + size - 1) % size };
  const { data } = await comm.sendrecv(message, ring);
  return await comm.allreduce(data.at(-1), "sum");
};

/** The same sum through a neighbour collective, within each node, and then across the nodes. */
async function mixedSum(comm) {
  const { rank, size } = comm;
  const line = await comm.cartesian({ dims: [size], periodic: true });
  const node = await comm.splitBy("node");
  const halos = [new Float64Array(HALO), new Float64Array(HALO)];
  const [own, whole] = [new Float64Array(LARGE), new Float64Array(LARGE)];
  const check = (step, array, expected) => {
    const at = array.findIndex((value, at) => value !== expected(at));
    if (at >= 0) throw new Error(`Step ${step} has ${array[at]} at ${at}, not ${expected(at)}`);
  };
  return async (step) => {
    const parts = [-1, 1].map((sign) =>
      new Float64Array(HALO).fill(sign * share(step, rank, size))
    );
    await line.neighbourAlltoall(parts, { into: halos });
    const [behind, ahead] = [size - 1, 1].map((by) => share(step, (rank + by) % size, size));
    check(step, halos[0], () => behind);
    check(step, halos[1], () => -ahead);

    const length = step % 5 === 0 ? LARGE : 10;
    const data = own.subarray(0, length);
    for (let at = 0; at < length; at++) data[at] = halos[0][0] + at;
    await node.allreduce(data, "sum", { into: data });
    if (node.rank > 0) data.fill(0);
    const sums = await comm.allreduce(data, "sum", { into: whole });
    check(step, sums, (at) => sums[0] + size * at);
    return sums[0];
  };
}

export default resilient(async (comm, run) => {
  const { rank, size } = comm;
  const { steps, options, isMixed, resetsLanes } = JSON.parse(run.args[0]);
  // A rank in a sandbox cannot reach its lanes, and may not load this.
  const { resetLanes } = resetsLanes ? await import("../support/own_lanes.ts") : {};
  // A rank that an elastic program has gained has no state.
  const states = options.elastic ? await comm.allgather(run.restored) : [run.restored];
  let { step, total } = states.find(Boolean) ?? { step: 0, total: 0 };
  const sumOf = isMixed ? await mixedSum(comm) : ringSum(comm);
  while (step < steps) {
    const sum = sumOf(step);
    // The step's first message is under way.
    if (resetsLanes && step % 70 === 0 && step / 70 % size === rank) {
      console.log(`reset ${resetLanes()} lanes`);
    }
    total = fold(total, await sum);
    await run.sleep(20);
    if (++step % 25 !== 0) continue;
    await run.checkpoint({ step, total, ballast: new Float64Array(50_000) });
    if (rank === 0) console.log(`checkpoint after ${run.recoveries} recoveries on ${size} ranks`);
  }
  return total;
}, (args) => JSON.parse(args[0]).options);
