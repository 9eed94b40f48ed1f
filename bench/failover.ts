// Starts this job without workers, joins it with one, and sends the signal to the starter's
// processes. Every task prints its index, so the joiner's output shows the pause and the repeats.
import { spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { defineJob } from "skein-mpi";

const TASK_MS = 10;
const SIGNAL_AT_TASK = 300;

export default defineJob({
  tasks: 2 * SIGNAL_AT_TASK,
  async run(index) {
    await new Promise((resolve) => setTimeout(resolve, TASK_MS));
    console.log(index);
  },
  initial: 0,
  reduce: (count) => count + 1,
});

if (import.meta.main) {
  const folder = mkdtempSync(join(tmpdir(), "skein-bench-"));
  const invite = ["--invite-file", join(folder, "invite")];
  const skein = join(process.cwd(), "node_modules/.bin/skein");
  const pool = spawn(skein, [
    "pool",
    "--workers",
    "0",
    ...invite,
    "bench/failover.ts",
  ], { detached: true });
  await new Promise((resolve) => pool.stderr.once("data", resolve));
  const startMs = performance.now();
  const joiner = spawn(skein, ["join", "--workers", "1", ...invite]);
  const timesMs: number[] = [];
  let leave = 0;
  for await (const _ of createInterface(joiner.stdout)) {
    if (timesMs.push(performance.now()) !== SIGNAL_AT_TASK) continue;
    process.kill(-pool.pid!, Deno.args[0]);
    pool.on("exit", () => leave = performance.now() - timesMs[SIGNAL_AT_TASK - 1]);
  }
  const failover = Math.max(...timesMs.slice(1).map((ms, at) => ms - timesMs[at]));
  // The last line is the result.
  const repeated = (timesMs.length - 1 - 2 * SIGNAL_AT_TASK) * TASK_MS;
  console.log(JSON.stringify({ join: timesMs[0] - startMs, leave, failover, repeated }));
  if (Deno.args[0] === "SIGSTOP") process.kill(-pool.pid!, "SIGKILL");
  rmSync(folder, { recursive: true });
}
