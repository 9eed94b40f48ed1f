// Finds Deno and runs it. This folder is plain JavaScript, because Node.js 20 must be able to run it.
import { spawn, spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { constants } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));

const require = createRequire(import.meta.url);

export const OLDEST_DENO = require("../package.json").engines.deno.replace(">=", "");

function isRecent(version) {
  const weigh = (text) => text.split(".", 3).reduce((sum, part) => 1000 * sum + parseInt(part), 0);
  return weigh(version) >= weigh(OLDEST_DENO);
}

/** Each Deno that there is, with its version: the one that is running, npm's, and the PATH's. */
function* denos() {
  if (process.versions.deno) yield { command: process.execPath, version: process.versions.deno };
  try {
    const { version } = require("deno/package.json");
    yield { command: require("deno/install_api.cjs").runInstall(), version };
  } catch {
    // npm has left the optional package out, or has none for this system.
  }
  const { stdout } = spawnSync("deno", ["--version"], { encoding: "utf8" });
  const [, version] = /^deno (\S+)/.exec(stdout ?? "") ?? [];
  if (version !== undefined) yield { command: "deno", version };
}

/** The `command` of the first Deno that is recent enough. Without one, the version of one that is `tooOld`. */
export function findDeno() {
  let tooOld;
  for (const { command, version } of denos()) {
    if (isRecent(version)) return { command };
    tooOld ??= version;
  }
  return { tooOld };
}

/** Runs a command in the foreground, passes signals on to it, and resolves to its exit status. */
export function run(command, args, options = {}) {
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: "1", ...options.env };
  const child = spawn(command, args, { stdio: "inherit", ...options, env });
  // On Node.js, listening for SIGUSR1 also keeps it from opening the debugger.
  const signals = ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"];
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
