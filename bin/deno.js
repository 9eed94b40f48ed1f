// Finds Deno and runs it. This folder is plain JavaScript, because Node.js 20 must be able to run it.
import { spawn } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { constants } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** The Deno that is running, or else the one from npm, or else the one on the PATH. */
export function findDeno() {
  if (process.versions.deno) return process.execPath;
  try {
    return createRequire(import.meta.url)("deno/install_api.cjs").runInstall();
  } catch {
    return "deno";
  }
}

/** Runs a command in the foreground, passes signals on to it, and resolves to its exit status. */
export function run(command, args, options = {}) {
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: "1", ...options.env };
  const child = spawn(command, args, { stdio: "inherit", ...options, env });
  const signals = ["SIGINT", "SIGTERM", "SIGHUP"];
  const forward = (signal) => process.kill(child.pid, signal);
  for (const signal of signals) process.on(signal, forward);
  return new Promise((resolve) => {
    child.on("error", (error) => {
      console.error(`skein: cannot start ${command}: ${error.message}. Did "npm install" succeed?`);
      resolve(1);
    });
    child.on("exit", (status, signal) => resolve(status ?? 128 + constants.signals[signal]));
  }).finally(() => signals.forEach((signal) => process.off(signal, forward)));
}

const manifest = (folder) => JSON.parse(readFileSync(join(ROOT, folder, "package.json"), "utf8"));

function isInstalled(withTools) {
  const { dependencies, devDependencies } = manifest(".");
  return Object.entries({ ...dependencies, ...withTools && devDependencies }).every((
    [name, version],
  ) =>
    existsSync(join(ROOT, "node_modules", name, "package.json")) &&
    manifest(join("node_modules", name)).version === version
  );
}

/** Runs a command in the checkout, and exits if it fails. */
export async function step(command, args, options) {
  const status = await run(command, args, { cwd: ROOT, ...options });
  if (status !== 0) process.exit(status);
}

/** Installs the dependencies, and `withTools` those for development, unless they are there. */
export async function install(withTools) {
  if (isInstalled(withTools)) return;
  console.error("Installing dependencies…");
  const stdio = ["ignore", 2, 2];
  if (process.versions.deno) {
    await step(findDeno(), ["install", "--quiet", "--node-modules-dir=auto"], { stdio });
  } else {
    const args = ["ci", "--include=dev", "--include=optional", "--ignore-scripts"];
    await step("npm", args, { stdio, shell: process.platform === "win32" });
  }
}
