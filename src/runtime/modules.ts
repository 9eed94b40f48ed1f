/** Finds a user's module, and works out how Deno must be started to load it. */
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parse } from "jsonc-parser";
import { JobFailedError, show } from "../wire/errors.ts";

const ROOT = new URL("../../", import.meta.url);

/** The URL of a module that was given as a URL or a path. Throws if there is no such file. */
export function locate(module: string | URL): { module: string; name: string } {
  if (typeof module !== "string" && !(module instanceof URL)) {
    throw new TypeError(
      `Expected a module's URL or path, such as import.meta.url, not ${show(module)}`,
    );
  }
  const text = String(module);
  if (/^https?:/.test(text)) return { module: text, name: text };
  const path = text.startsWith("file:") ? fileURLToPath(text) : text;
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) {
    const problem = stats === undefined ? "there is no such file" : "it is not a file";
    throw new JobFailedError(`Cannot run ${JSON.stringify(path)}: ${problem}`, 2);
  }
  return { module: pathToFileURL(resolve(path)).href, name: path };
}

/** Arguments for `deno` under which `skein-mpi` is this copy, beside the user's own import map. */
export function denoArguments(module?: string): string[] {
  const imports = {
    ...module?.startsWith("file:") ? importsNear(module) : {},
    "skein-mpi": new URL("mod.ts", ROOT).href,
    "skein-mpi/sim": new URL("sim.ts", ROOT).href,
  };
  ensureInstalled();
  return [
    "run",
    "--allow-all",
    "--quiet",
    "--no-config",
    "--no-lock",
    "--node-modules-dir=manual",
    `--import-map=data:application/json,${encodeURIComponent(JSON.stringify({ imports }))}`,
  ];
}

/**
 * Deno alone runs a fresh checkout from its global cache. Nodes run under another import map, and
 * the bundler reads packages from disk, so both need them in node_modules.
 */
function ensureInstalled(): void {
  if (existsSync(new URL("node_modules/libp2p", ROOT))) return;
  console.error("skein: installing dependencies…");
  const args = ["install", "--quiet", "--node-modules-dir=auto"];
  const { status } = spawnSync(process.execPath, args, {
    cwd: fileURLToPath(ROOT),
    stdio: ["ignore", 2, 2],
  });
  if (status !== 0) {
    throw new JobFailedError(`Cannot install Skein's dependencies in ${fileURLToPath(ROOT)}`);
  }
}

/** The `imports` of the nearest deno.json, made absolute. */
export function importsNear(module: string): Record<string, string> {
  for (let folder = new URL(".", module);; folder = new URL("..", folder)) {
    const config = ["deno.json", "deno.jsonc"].map((name) => new URL(name, folder)).find(
      existsSync,
    );
    if (config !== undefined) return importsOf(config);
    if (folder.pathname === "/") return {};
  }
}

function importsOf(file: URL): Record<string, string> {
  const { imports, importMap } = parse(readFileSync(file, "utf8")) ?? {};
  if (typeof importMap === "string") return importsOf(new URL(importMap, file));
  const entries = Object.entries<string>(imports ?? {}).flatMap(([name, target]) => {
    if (/^\.{0,2}\//.test(target)) return [[name, new URL(target, file).href]];
    // deno.json implies this entry for a package's subpaths; a plain import map does not.
    const subpaths = /^(npm|jsr):/.test(target) && !name.endsWith("/")
      ? [[`${name}/`, `${target.replace(/:\/?/, ":/")}/`]]
      : [];
    return [[name, target], ...subpaths];
  });
  return Object.fromEntries(entries);
}
