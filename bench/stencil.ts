// A five-point stencil that calls checkpointIfDue at every step. The arguments are the megabytes of
// state for each rank, the steps, the interval in milliseconds, and "memory" for `{ copies: 1 }`.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import process from "node:process";
import { type Communicator, resilient, type Run } from "skein-mpi";

const WIDTH = 1250;

interface State {
  step: number;
  /** This rank's rows, between two rows that hold its neighbours' edges. */
  grid: Float64Array;
}

/** Works in place, so that a rank needs little memory beside its state. */
async function advance(comm: Communicator, { grid }: State): Promise<void> {
  const rows = grid.length / WIDTH - 2;
  const row = (at: number): Float64Array => grid.subarray(at * WIDTH, (at + 1) * WIDTH);
  const [up, down] = [comm.rank + comm.size - 1, comm.rank + 1].map((rank) => rank % comm.size);
  await comm.sendrecv(row(1), { dest: up, source: down, into: row(rows + 1) });
  await comm.sendrecv(row(rows), { dest: down, source: up, into: row(0) });
  let [above, own] = [row(0).slice(), new Float64Array(WIDTH)];
  for (let y = 1; y <= rows; y++) {
    own.set(row(y));
    for (let x = 1, at = y * WIDTH + 1; x < WIDTH - 1; x++, at++) {
      grid[at] = (above[x] + grid[at + WIDTH] + own[x - 1] + own[x + 1]) / 4;
    }
    [above, own] = [own, above];
  }
}

/** 0 in a sandbox, which may read no file. */
function peakMb(): number {
  if (Deno.permissions.querySync({ name: "read" }).state !== "granted") return 0;
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"))![1]) * 1024 / 1e6;
}

export default resilient(async (comm, run: Run<State>) => {
  const [megabytes, steps] = run.args.map(Number);
  const length = WIDTH * Math.max(3, Math.round(megabytes * 1e6 / 8 / WIDTH));
  const state = run.restored ?? { step: 0, grid: new Float64Array(length) };
  if (state.step === 0) state.grid.forEach((_, at, grid) => grid[at] = at * (comm.rank + 7) % 1009);
  console.log(`rank ${comm.rank} pid ${process.pid} starts at ${state.step}`);
  const startMs = performance.now();
  while (state.step < steps) {
    await advance(comm, state);
    state.step++;
    if (await run.checkpointIfDue(state) && comm.rank === 0) console.log(`saved ${state.step}`);
  }
  const loop = (performance.now() - startMs) / 1000;
  const peak = await comm.allreduce(peakMb(), "max");
  const hashes = await comm.gather(createHash("sha256").update(state.grid).digest("hex"));
  if (hashes === undefined) return;
  console.log(`bits ${createHash("sha256").update(hashes.join()).digest("hex")}`);
  console.log(JSON.stringify({ loop, peak }));
}, ([, , intervalMs, store]) => ({
  checkpointIntervalMs: Number(intervalMs),
  store: store === "memory" ? { copies: 1 } : undefined,
}));
