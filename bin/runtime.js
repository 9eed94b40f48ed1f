// Finds Deno and runs it. This folder is plain JavaScript, because Node.js 20 must be able to run it.
import { spawn, spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { constants } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** The Deno that is running, or else the one from npm, or else the one on the PATH, if any. */
export function findDeno() {
  if (process.versions.deno) return process.execPath;
  try {
    return createRequire(import.meta.url)("deno/install_api.cjs").runInstall();
  } catch {
    return spawnSync("deno", ["--version"]).status === 0 ? "deno" : undefined;
  }
}

/** Runs a command in the foreground, passes signals on to it, and resolves to its exit status. */
export function run(command, args, options = {}) {
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: "1", ...options.env };
  const child = spawn(command, args, { stdio: "inherit", ...options, env });
  const signals = ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR2"];
  const forward = (signal) => process.kill(child.pid, signal);
  for (const signal of signals) process.on(signal, forward);
  return new Promise((resolve) => {
    child.on("error", (error) => {
      console.error(`skein: cannot start ${command}: ${error.message}`);
      resolve(1);
    });
    child.on("exit", (status, signal) => resolve(status ?? 128 + constants.signals[signal]));
  }).finally(() => signals.forEach((signal) => process.off(signal, forward)));
}
