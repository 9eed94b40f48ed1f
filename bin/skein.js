#!/usr/bin/env node
import { join } from "node:path";
import process from "node:process";
import { findDeno, install, ROOT, run } from "./deno.js";

await install(false);
const flags = [
  "--allow-all",
  "--quiet",
  "--no-config",
  "--no-lock",
  "--node-modules-dir=manual",
];
const args = ["run", ...flags, join(ROOT, "src/cli/main.ts"), ...process.argv.slice(2)];
process.exit(await run(findDeno(), args, { env: { SKEIN_WRAPPER: String(process.pid) } }));
