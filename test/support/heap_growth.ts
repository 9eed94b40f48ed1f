// Prints by how many bytes the heap grows over the last nine tenths of a long simulated run.
import { simulate } from "skein-mpi/sim";

const [call, rounds] = [Deno.args[0], Number(Deno.args[1])];
const heap = () => (gc(), Deno.memoryUsage().heapUsed);
await simulate(async (world, { sleep }) => {
  let [comm, before] = [world, 0];
  // Timers that are still pending hold on to their communicators.
  const measure = async () => (await sleep(3000), heap());
  for (let round = 0; round < rounds; round++) {
    if (round === rounds / 10) before = await measure();
    if (call === "agree") await comm.agree(round);
    else {
      if (comm.rank === round % 3) comm.revoke();
      comm = await comm.shrink();
      await comm.barrier().catch(() => {});
    }
  }
  const growth = await measure() - before;
  if (world.rank === 0) console.log(growth);
  await comm.agree(0);
}, { ranks: 3, nodes: 3 });
