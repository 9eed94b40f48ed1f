// What only a checkout needs: its dependencies, installed on first use.
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  unlinkSync,
} from "node:fs";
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
  const globalFolder = restoreGlobalFolder();
  if (!isInstalled()) await installDependencies();
  if (globalFolder !== undefined) completeDependencies(globalFolder);
}

async function installDependencies() {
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

/**
 * Undoes a mistake of `npm install --global git+…`. npm prepares the temporary clone with a second
 * install that is global too. That one sets aside the folder which the first is filling, and puts a
 * link to the clone in its place, so the package would vanish with the clone. Returns the folder if
 * it has had to be restored.
 */
function restoreGlobalFolder() {
  const { npm_config_global_prefix: prefix, _PACOTE_NO_PREPARE_: isSecond } = process.env;
  if (!prefix || !isSecond) return;
  const { name } = manifest(".");
  const modules = join(prefix, process.platform === "win32" ? "" : "lib", "node_modules");
  const home = join(modules, name);
  if (!existsSync(home) || realpathSync(home) !== realpathSync(ROOT)) return;
  const aside = readdirSync(modules).find((entry) => entry.startsWith(`.${name}-`));
  unlinkSync(home);
  if (aside === undefined) mkdirSync(home);
  else renameSync(join(modules, aside), home);
  return home;
}

/**
 * The first install was unpacking its dependencies while its folder was away, and goes on without
 * the files that it could not write. This supplies them from the clone, which has the same versions.
 */
function completeDependencies(home) {
  const { packages } = JSON.parse(readFileSync(join(ROOT, "package-lock.json"), "utf8"));
  for (const path of Object.keys(packages)) {
    const [from, to] = [join(ROOT, path), join(home, path)];
    // npm makes the folders of all that it wants before it unpacks any.
    if (path === "" || !existsSync(from) || !existsSync(to)) continue;
    cpSync(from, to, { recursive: true, force: false });
  }
}
