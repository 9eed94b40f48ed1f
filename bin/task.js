// The project's own commands, for `npm run` and `deno task`. Each installs what it needs first.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { findDeno, ROOT, run } from "./deno.js";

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

const manifest = (folder) => JSON.parse(readFileSync(join(ROOT, folder, "package.json"), "utf8"));

function isInstalled() {
  const { dependencies, devDependencies } = manifest(".");
  return Object.entries({ ...dependencies, ...devDependencies }).every(([name, version]) =>
    existsSync(join(ROOT, "node_modules", name, "package.json")) &&
    manifest(join("node_modules", name)).version === version
  );
}

async function step(command, args, options) {
  const status = await run(command, args, { cwd: ROOT, ...options });
  if (status !== 0) process.exit(status);
}

if (!isInstalled()) {
  console.error("Installing dependencies…");
  const stdio = ["ignore", 2, 2];
  if (process.versions.deno) {
    await step(findDeno(), ["install", "--quiet", "--node-modules-dir=auto"], { stdio });
  } else {
    const args = ["ci", "--include=dev", "--include=optional", "--ignore-scripts"];
    await step("npm", args, { stdio, shell: process.platform === "win32" });
  }
}
const [task, ...rest] = process.argv.slice(2);
for (const args of TASKS[task]) await step(findDeno(), [...args, ...rest]);
