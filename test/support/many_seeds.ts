// npm run test:seeds [-- COUNT [FIRST]]
import { randomRun } from "./agreement_runs.ts";

const [count = 100_000, first = 0] = Deno.args.map(Number);
for (let seed = first; seed < first + count; seed++) {
  await randomRun(seed).catch((error) => {
    console.error(`Seed ${seed}: ${error.message}`);
    Deno.exit(1);
  });
  if ((seed + 1) % 10_000 === 0) console.log(`${seed + 1 - first} seeds`);
}
console.log(`In ${count} seeds, no survivors disagreed and every call ended.`);
