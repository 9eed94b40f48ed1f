#!/usr/bin/env node
import { existsSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { findDeno, ROOT, run } from "./deno.js";

const modules = existsSync(join(ROOT, "node_modules/libp2p")) ? "manual" : "none";
const flags = [
  "--allow-all",
  "--quiet",
  "--no-config",
  "--no-lock",
  `--node-modules-dir=${modules}`,
];
const args = ["run", ...flags, join(ROOT, "src/cli/main.ts"), ...process.argv.slice(2)];
process.exit(await run(findDeno(), args, { env: { SKEIN_WRAPPER: String(process.pid) } }));
