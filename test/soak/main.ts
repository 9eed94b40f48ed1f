// Three streams of jobs and programs under random faults, and then a stage of replacements. It fails
// on a wrong result, a hang, a process that grows, or one that is left behind.
//   npm run soak -- [MINUTES] [SEED] [KIND…]
// With kinds, only those run: `npm run soak -- replacements` is the last stage alone.
import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { installedProject } from "../../scripts/install.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { CLUSTERS } from "./cluster_soak.ts";
import { FOLDER, processes, prune } from "./commands.ts";
import { COMPILED } from "./compiled_soak.ts";
import { JOBS } from "./job_soak.ts";
import { POOLS } from "./pool_soak.ts";
import { PROGRAMS } from "./program_soak.ts";
import { soakReplacements } from "./replacements.ts";

/** A kind is `{ name, run, needs }`. It `needs` to count these, besides results and faults. */
const STREAMS = [POOLS, PROGRAMS, [...JOBS, ...COMPILED, ...CLUSTERS]];
/** A soak of this length goes on past its end until every kind has run once. */
const FULL_MINUTES = 5;
const LAST_STAGE = "replacements";
const REPLACEMENTS = 1000;
const MOST = { mib: 600, descriptors: 200 };
/** From the second quarter of the run to the last. */
const MOST_GROWTH = 1.3;

const words = process.argv.slice(2);
const [minutes = 20, seed = Date.now() % 1e6] = words.map(Number).filter(Number.isFinite);
if (!(minutes >= 1 && Number.isInteger(seed))) throw new RangeError("Give minutes, and a seed");
const chosen = words.filter((word) => !Number.isFinite(Number(word)));
const names = [...STREAMS.flat().map(({ name }) => name), LAST_STAGE];
const unknown = chosen.find((name) => !names.includes(name));
if (unknown) throw new RangeError(`There is no kind "${unknown}", only ${names.join(", ")}`);
const isChosen = (name) => chosen.length === 0 || chosen.includes(name);
const streams = STREAMS.map((kinds) => kinds.filter(({ name }) => isChosen(name)));

const counts = Object.fromEntries(streams.flat().map(({ name }) => [name, {}]));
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

/** Runs the kinds in turn until the end. The seed says which is first. */
async function runStream(kinds, stream) {
  const random = seededRandom(seed, stream);
  const fewest = minutes >= FULL_MINUTES ? kinds.length : 0;
  for (let round = 0; round < fewest || kinds.length > 0 && Date.now() < endMs; round++) {
    const { name, run } = kinds[(Math.abs(seed) + round) % kinds.length];
    const [own, startMs] = [counts[name], Date.now()];
    const count = (what, by = 1) => own[what] = (own[what] ?? 0) + by;
    const folder = mkdtempSync(join(FOLDER, `${name}-`));
    const watch = (name, command) => watched.push({ name, command, samples: [] });
    await run({ endMs, random, count, watch, folder, isFirst: round < kinds.length });
    count("seconds", Math.round((Date.now() - startMs) / 1000));
  }
}

/** A soak proves nothing about what it did not do. */
function checkCoverage() {
  const gaps = streams.flat().flatMap(({ name, needs = [] }) => {
    const { kills = 0, freezes = 0, ...rest } = counts[name];
    const seen = { ...rest, faults: kills + freezes };
    const wanted = minutes >= FULL_MINUTES
      ? ["results", "faults", ...needs]
      : needs.filter((what) => what === "lanes" && seen.results);
    return wanted.filter((what) => !seen[what]).map((what) => `${name} had no ${what}`);
  });
  if (gaps.length > 0) throw new Error(`The soak fell short: ${gaps.join(", ")}`);
}

function report() {
  for (const name in counts) console.log(`${name}: ${JSON.stringify(counts[name])}`);
  console.log(`The most in one process: ${JSON.stringify(peak)}`);
}

async function checkNoneLeft() {
  for (let waitedMs = 0; processes().length > 0; waitedMs += 100) {
    if (waitedMs > 60_000) throw new Error(`Left behind: ${JSON.stringify(processes())}`);
    await sleep(100);
  }
}

installedProject();
const endMs = Date.now() + 60_000 * minutes;
if (streams.flat().length > 0) {
  console.log(`Soaking for ${minutes} minutes with the seed ${seed}`);
  const timers = [setInterval(sample, 1000), setInterval(report, 60_000)];
  await Promise.all(streams.map(runStream));
  timers.forEach(clearInterval);
  report();
  watched.forEach(checkGrowth);
  checkCoverage();
  await checkNoneLeft();
}
if (isChosen(LAST_STAGE)) {
  console.log(`Replacing ${REPLACEMENTS} ranks`);
  await soakReplacements(REPLACEMENTS);
  await checkNoneLeft();
}
console.log("Every result was right, and no process is left");
process.exit(0);
