// The NAS "embarrassingly parallel" benchmark: Gaussian pairs from NASA's generator, summed.
//   deno run -A examples/ep.ts [S|A|B] [--chaos]      or      skein pool examples/ep.ts A
import process from "node:process";
import { defineJob, runJob } from "skein-mpi";

/** log₂ of the number of pairs, and the sums that NASA publishes. */
const CLASSES: Record<string, { m: number; sx: number; sy: number }> = {
  S: { m: 24, sx: -3.247834652034740e3, sy: -6.958407078382297e3 },
  A: { m: 28, sx: -4.295875165629892e3, sy: -1.580732573678431e4 },
  B: { m: 30, sx: 4.033815542441498e4, sy: -2.660669192809235e4 },
};
const TOLERANCE = 1e-8;
const PAIRS_PER_TASK = 2 ** 16;
const MULTIPLIER = 1220703125;
const HALF = 2 ** 23;

function classOf([name = "S"]: string[]): { m: number; sx: number; sy: number } {
  if (!Object.hasOwn(CLASSES, name)) throw new RangeError("The class must be S, A or B");
  return CLASSES[name];
}

/** The generator's state after `draws` draws. */
function skip(draws: number): number {
  let state = 271828183n;
  let power = BigInt(MULTIPLIER);
  for (let left = BigInt(draws); left > 0n; left >>= 1n) {
    if (left & 1n) state = BigInt.asUintN(46, state * power);
    power = BigInt.asUintN(46, power * power);
  }
  return Number(state);
}

/** x ← MULTIPLIER · x mod 2⁴⁶, in 23-bit halves so that every product is exact. */
function next(x: number): number {
  const high = Math.floor(x / HALF);
  const low = x - high * HALF;
  const cross = Math.imul(MULTIPLIER >> 23, low) + Math.imul(MULTIPLIER, high) & HALF - 1;
  const sum = cross * HALF + (MULTIPLIER & HALF - 1) * low;
  return sum < HALF * HALF ? sum : sum - HALF * HALF;
}

export default defineJob({
  math: "fast",
  tasks: (args) => 2 ** classOf(args).m / PAIRS_PER_TASK,
  run(batch) {
    let [x, sx, sy, pairs] = [skip(2 * PAIRS_PER_TASK * batch), 0, 0, 0];
    for (let pair = 0; pair < PAIRS_PER_TASK; pair++) {
      const p = (x = next(x)) / 2 ** 45 - 1;
      const q = (x = next(x)) / 2 ** 45 - 1;
      const t = p * p + q * q;
      if (t > 1) continue;
      const f = Math.sqrt(-2 * Math.log(t) / t);
      sx += p * f;
      sy += q * f;
      pairs++;
    }
    return { sx, sy, pairs };
  },
  initial: { sx: 0, sy: 0, pairs: 0 },
  reduce: (a, b) => ({ sx: a.sx + b.sx, sy: a.sy + b.sy, pairs: a.pairs + b.pairs }),
});

if (import.meta.main) {
  const args = process.argv.slice(2).filter((arg) => arg !== "--chaos");
  const chaosMs = process.argv.includes("--chaos") ? 2500 : undefined;
  const published = classOf(args);
  console.log(`NAS EP class ${args[0] ?? "S"} on 3 nodes${chaosMs ? ", killed at random" : ""}`);
  const startMs = performance.now();
  let [lost, nextQuarter] = [0, 1];
  const { result } = await runJob<{ sx: number; sy: number; pairs: number }>(import.meta.url, {
    args,
    nodes: 3,
    chaosMs,
    onProgress({ done, total, losses }) {
      lost = losses;
      if (4 * done < nextQuarter * total || nextQuarter === 4) return;
      console.log(`${25 * nextQuarter++}% done; nodes killed so far: ${losses}`);
    },
  });
  const sums = ["sx", "sy"] as const;
  for (const sum of sums) {
    console.log(
      `${sum} = ${result[sum].toExponential(15)}   NASA: ${published[sum].toExponential(15)}`,
    );
  }
  const isVerified = sums.every((sum) => Math.abs(result[sum] / published[sum] - 1) <= TOLERANCE);
  const seconds = ((performance.now() - startMs) / 1000).toFixed(1);
  console.log(
    `${isVerified ? "VERIFIED" : "WRONG"}: ${result.pairs} pairs in ${seconds} s; ` +
      `nodes killed and replaced: ${lost}`,
  );
  if (!isVerified) process.exit(1);
}
