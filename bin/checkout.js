// What only a checkout needs: its dependencies, installed on first use.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { ROOT, run } from "./runtime.js";

const manifest = (folder) => JSON.parse(readFileSync(join(ROOT, folder, "package.json"), "utf8"));

function isInstalled() {
  const { dependencies, devDependencies } = manifest(".");
  return Object.entries({ ...dependencies, ...devDependencies }).every(([name, version]) =>
    existsSync(join(ROOT, "node_modules", name, "package.json")) &&
    manifest(join("node_modules", name)).version === version
  );
}

/** Runs a command in the checkout, and exits if it fails. */
export async function step(command, args, options) {
  const status = await run(command, args, { cwd: ROOT, ...options });
  if (status !== 0) process.exit(status);
}

export async function install() {
  if (isInstalled()) return;
  console.error("Installing dependencies…");
  const stdio = ["ignore", 2, 2];
  if (process.versions.deno) {
    await step(process.execPath, ["install", "--quiet", "--node-modules-dir=auto"], { stdio });
  } else {
    // During `npm install --global`, this inherits the setting, under which `npm ci` refuses to run.
    const args = [
      "ci",
      "--global=false",
      "--location=project",
      "--prefix=.",
      "--include=dev",
      "--include=optional",
      "--ignore-scripts",
    ];
    await step("npm", args, { stdio, shell: process.platform === "win32" });
  }
}
