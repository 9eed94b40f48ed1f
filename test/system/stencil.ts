// A stencil with default options, and a checkpoint after each step. The arguments are the
// megabytes for each rank, the steps, and a file that holds the step at which the ranks wait.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import process from "node:process";
import { resilient } from "skein-mpi";

const WIDTH = 1250;

export default resilient(async (comm, run) => {
  const [megabytes, steps] = run.args.map(Number);
  const length = WIDTH * megabytes * 100;
  const state = run.restored ?? { step: 0, grid: new Float64Array(length) };
  const { grid } = state;
  if (state.step === 0) grid.forEach((_, at) => grid[at] = at * (comm.rank + 7) % 1009);
  console.log(`rank ${comm.rank} pid ${process.pid} starts at ${state.step}`);
  const isHeld = () => state.step >= Number(readFileSync(run.args[2], "utf8"));
  while (state.step < steps) {
    while (await comm.allreduce(isHeld(), "or")) await run.sleep(20);
    const [dest, source] = [comm.rank + 1, comm.rank + comm.size - 1].map((at) => at % comm.size);
    await comm.sendrecv(grid.subarray(-WIDTH), { dest, source, into: grid.subarray(0, WIDTH) });
    for (let at = WIDTH; at < length; at++) {
      grid[at] = (grid[at] + grid[at - 1] + grid[at - WIDTH]) / 3;
    }
    state.step++;
    await run.checkpoint(state);
    if (comm.rank === 0) console.log(`saved ${state.step}`);
  }
  const hashes = await comm.gather(createHash("sha256").update(grid).digest("hex"));
  if (hashes) console.log(`bits ${createHash("sha256").update(hashes.join()).digest("hex")}`);
});
