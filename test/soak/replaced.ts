// Rank 1 gets a lane, ends in each of two ways in turn, and is replaced.
import { awaitLanes } from "../support/own_lanes.ts";

export default async function main(world, { generation, crash, sleep, args }) {
  let round = generation;
  for (let comm = world; round < Number(args[0]); round++) {
    await awaitLanes(comm);
    if (comm.rank === 0 && round % 100 === 50) {
      // Ended threads linger for a moment. The soak measures the nodes once those have gone.
      await sleep(2500);
      console.log("at rest");
      await sleep(500);
    }
    await comm.agree(true);
    if (comm.rank === 1) await [crash, () => Deno.exit(1)][round % 2]();
    const old = comm;
    comm = await old.rebuild();
    // A communicator that is kept would look like a leak.
    if (old !== world) old.free();
  }
  return round;
}
