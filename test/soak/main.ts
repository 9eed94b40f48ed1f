// Pools and resilient programs under random faults. It fails on a wrong result, a hang, a process
// that grows, or one that is left behind.
//   npm run soak -- [MINUTES] [SEED]
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { seededRandom } from "../../src/sim/clock.ts";
import { processes, prune } from "./commands.ts";
import { soakPool } from "./pool_soak.ts";
import { soakPrograms } from "./program_soak.ts";

const MOST = { mib: 600, descriptors: 200 };
/** From the second quarter of the run to the last. */
const MOST_GROWTH = 1.3;

const [minutes = 20, seed = Date.now() % 1e6] = process.argv.slice(2).map(Number);
if (!(minutes >= 1 && Number.isInteger(seed))) throw new RangeError("Give minutes, and a seed");
const endMs = Date.now() + 60_000 * minutes;
const counts = { pool: {}, programs: {} };
const peak = { mib: 0, descriptors: 0 };
const watched = [];

function sample() {
  prune();
  const all = processes();
  for (const key in MOST) {
    peak[key] = Math.max(peak[key], ...all.map((one) => Math.round(one[key])));
    if (peak[key] > MOST[key]) throw new Error(`A process has ${peak[key]} ${key}`);
  }
  for (const { command, samples } of watched) {
    const own = all.filter(({ group }) => group === command.pid);
    if (!command.isRunning) continue;
    // Its node, and not its guests, whose number depends on whether it has the master.
    const lasting = own.filter(({ pid, parent }) => [pid, parent].includes(command.pid));
    const total = (key) => Math.round(lasting.reduce((sum, one) => sum + one[key], 0));
    samples.push({ mib: total("mib"), descriptors: total("descriptors") });
  }
}

function checkGrowth({ name, samples }) {
  for (const key in MOST) {
    const medians = [0, 1, 2, 3].map((quarter) => {
      const part = samples.slice(quarter * samples.length / 4, (quarter + 1) * samples.length / 4);
      return part.map((one) => one[key]).sort((a, b) => a - b)[part.length >> 1];
    });
    console.log(`${name}, ${key} by quarter: ${medians.join(", ")}`);
    if (!(medians[3] <= MOST_GROWTH * medians[1])) throw new Error(`${name} keeps growing`);
  }
}

const lane = (name, stream) => ({
  endMs,
  random: seededRandom(seed, stream),
  count: (what, by = 1) => counts[name][what] = (counts[name][what] ?? 0) + by,
  watch: (name, command) => watched.push({ name, command, samples: [] }),
});

console.log(`Soaking for ${minutes} minutes with the seed ${seed}`);
setInterval(sample, 1000);
setInterval(() => console.log(JSON.stringify({ ...counts, peak })), 60_000);
await Promise.all([soakPool(lane("pool", 0)), soakPrograms(lane("programs", 1))]);
console.log(JSON.stringify({ ...counts, peak }));
watched.forEach(checkGrowth);
for (let waitedMs = 0; processes().length > 0; waitedMs += 100) {
  if (waitedMs > 60_000) throw new Error(`Left behind: ${JSON.stringify(processes())}`);
  await sleep(100);
}
console.log("Every result was right, and no process is left");
process.exit(0);
