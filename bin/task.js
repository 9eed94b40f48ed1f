// The project's own commands, for `npm run` and `deno task`. Each installs what it needs first.
import process from "node:process";
import { findDeno, install, step } from "./deno.js";

const LOCAL = "--node-modules-dir=manual";
const RUN = ["run", "--allow-all", LOCAL];
const VITEST = [...RUN, "node_modules/vitest/vitest.mjs", "run"];
const TASKS = {
  "start": [[...RUN, "examples/ep.ts", "A", "--chaos"]],
  "test": [[...VITEST, "--project=main"]],
  "test:system": [[...VITEST, "--project=system"]],
  "test:seeds": [[...RUN, "test/support/many_seeds.ts"]],
  "bench": [[...RUN, "bench/main.ts"]],
  "check": [
    ["fmt", "--check"],
    ["lint"],
    ["check", "--quiet", LOCAL, "mod.ts", "sim.ts", "src", "examples", "bench", "scripts"],
    [...RUN, "scripts/check_imports.ts"],
  ],
};

await install(true);
const [task, ...rest] = process.argv.slice(2);
for (const args of TASKS[task]) await step(findDeno(), [...args, ...rest]);
