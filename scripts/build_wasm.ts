/**
 * Compiles wasm/random.ts into src/random/kernel_code.ts, which is committed so that a checkout
 * runs without a build. With `--check` it only fails if that file is out of date.
 */
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";

const COMPILER = "node_modules/assemblyscript/bin/asc.js";
const FLAGS = "--optimizeLevel 3 --shrinkLevel 0 --runtime stub --noAssert --use abort=";
const SOURCE = "wasm/random.ts";
const TARGET = "src/random/kernel_code.ts";

function compile(...features: string[]): string {
  const folder = mkdtempSync(join(tmpdir(), "skein-wasm-"));
  const file = join(folder, "random.wasm");
  const args = [COMPILER, SOURCE, "--outFile", file, ...FLAGS.split(" "), ...features];
  try {
    execFileSync(process.execPath, ["run", "-A", "--node-modules-dir=manual", ...args], {
      stdio: "inherit",
    });
    return readFileSync(file, "base64");
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const text = `// Generated from ${SOURCE} by "npm run build:wasm". Each is a module in base64.
export const WITH_SIMD: string =
  "${compile("--enable", "simd")}";
export const WITHOUT_SIMD: string =
  "${compile()}";
`;

if (!process.argv.includes("--check")) writeFileSync(TARGET, text);
else if (readFileSync(TARGET, "utf8") !== text) {
  console.error(`${TARGET} is out of date. Run: npm run build:wasm`);
  process.exit(1);
}
