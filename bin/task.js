// The project's own commands, for `npm run` and `deno task`. Each installs what it needs first.
import process from "node:process";
import { install, step } from "./checkout.js";
import { findDeno, OLDEST_DENO } from "./runtime.js";

const LOCAL = "--node-modules-dir=manual";
const RUN = ["run", "--allow-all", LOCAL];
const VITEST = [...RUN, "node_modules/vitest/vitest.mjs", "run"];
const TASKS = {
  "start": [[...RUN, "examples/ep.ts", "A", "--chaos"]],
  "test": [[...VITEST, "--project=main", "--tags-filter=!slow"]],
  "test:slow": [[...VITEST, "--project=main", "--tags-filter=slow"]],
  "test:exhaustive": [[...VITEST, "--project=exhaustive"]],
  "test:system": [[...VITEST, "--project=system"]],
  "test:package": [[...VITEST, "--project=package"]],
  "soak": [[...RUN, "test/soak/main.ts"]],
  "build": [[...RUN, "scripts/build.ts"]],
  "vendor": [[...RUN, "scripts/vendor.ts"]],
  "build:wasm": [[...RUN, "scripts/build_wasm.ts"]],
  "test:seeds": [[...RUN, "test/support/many_seeds.ts"]],
  "bench": [[...RUN, "bench/main.ts"]],
  "check": [
    ["fmt", "--check"],
    ["lint"],
    [
      "check",
      "--quiet",
      LOCAL,
      "mod.ts",
      "math.ts",
      "sim.ts",
      "stats.ts",
      "src",
      "examples",
      "bench",
      "scripts",
    ],
    [...RUN, "scripts/check_imports.ts"],
    [...RUN, "scripts/build_wasm.ts", "--check"],
  ],
};

await install();
const [task, ...rest] = process.argv.slice(2);
const { command: deno, tooOld = "none" } = findDeno();
if (deno === undefined) {
  console.error(`Skein's own tasks need Deno ${OLDEST_DENO} or later, and found ${tooOld}`);
  process.exit(2);
}
for (const args of TASKS[task]) await step(deno, [...args, ...rest]);
