/** Finds a user's module, and works out how the runtime must be started to load it. */
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parse } from "jsonc-parser";
import { IS_DENO } from "../wire/engine.ts";
import { JobFailedError, show } from "../wire/errors.ts";
import { IS_BUILT, ownFile, ownImports } from "./own_files.ts";

/** The flags by which Node.js was told how to load modules, and whether each takes a value. */
const LOADER_FLAG =
  /^(?:(--import|--require|-r|--conditions|-C)$|--(?:import|require|conditions|experimental|disable-warning|no-warnings)\b)/;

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

/** Arguments for this runtime under which a user's module loads, with this copy as `skein-mpi`. */
export function runtimeArguments(module?: string): string[] {
  return IS_DENO
    ? denoArguments(module?.startsWith("file:") ? module : undefined)
    : nodeArguments();
}

function nodeArguments(): string[] {
  const inherited = process.execArgv.filter((word, at, words) =>
    LOADER_FLAG.test(word) || LOADER_FLAG.exec(words[at - 1] ?? "")?.[1] !== undefined
  );
  return [...inherited, `--import=${ownFile("node_hooks")}`];
}

function denoArguments(module?: string): string[] {
  const imports = { ...module && importsNear(module), ...ownImports() };
  if (!IS_BUILT) ensureInstalled();
  // A Deno project without node_modules has its npm packages in the global cache.
  const isLocal = !IS_BUILT || module === undefined || nearest(module, ["node_modules"]);
  return [
    "run",
    "--allow-all",
    "--quiet",
    "--no-config",
    "--no-lock",
    `--node-modules-dir=${isLocal ? "manual" : "none"}`,
    `--import-map=data:application/json,${encodeURIComponent(JSON.stringify({ imports }))}`,
  ];
}

/**
 * Deno alone runs a fresh checkout from its global cache. Nodes run under another import map, and
 * the bundler reads packages from disk, so both need them in node_modules.
 */
function ensureInstalled(): void {
  const root = fileURLToPath(new URL(".", ownFile("mod")));
  if (existsSync(resolve(root, "node_modules/libp2p"))) return;
  console.error("skein: installing dependencies…");
  const args = ["install", "--quiet", "--node-modules-dir=auto"];
  const { status } = spawnSync(process.execPath, args, {
    cwd: root,
    stdio: ["ignore", 2, 2],
  });
  if (status !== 0) {
    throw new JobFailedError(`Cannot install Skein's dependencies in ${root}`);
  }
}

/** The `imports` of the nearest deno.json, made absolute. */
export function importsNear(module: string): Record<string, string> {
  const config = nearest(module, ["deno.json", "deno.jsonc"]);
  return config === undefined ? {} : importsOf(config);
}

function nearest(module: string, names: string[]): URL | undefined {
  for (let folder = new URL(".", module);; folder = new URL("..", folder)) {
    const found = names.map((name) => new URL(name, folder)).find(existsSync);
    if (found !== undefined || folder.pathname === "/") return found;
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
