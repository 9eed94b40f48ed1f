/** Finds a user's module, and works out how the runtime must be started to load it. */
import { spawnSync } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";
import { IS_DENO } from "../../wire/engine.ts";
import { JobFailedError, show } from "../../wire/errors.ts";
import { adviceOnForeignFile } from "./foreign_files.ts";
import { importsNear, nearest } from "./import_map.ts";
import { IS_BUILT, ownFile, ownImports } from "../process/entry_points.ts";

/** The flags by which Node.js was told how to load modules, and whether each takes a value. */
const LOADER_FLAG =
  /^(?:(--import|--require|-r|--conditions|-C)$|--(?:import|require|conditions|experimental|disable-warning|no-warnings)\b)/;

/** The URL of a module that was given as a URL or a path. Throws if there is no such module. */
export function locate(
  module: string | URL,
  { isChecked = true } = {},
): { module: string; name: string } {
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
  const advice = isChecked ? adviceOnForeignFile(path) : undefined;
  if (advice !== undefined) {
    throw new JobFailedError(`Cannot run ${JSON.stringify(path)}: ${advice}`, 2);
  }
  return { module: pathToFileURL(resolve(path)).href, name: path };
}

/** Arguments for this runtime under which a user's module loads, with this copy as `skein-mpi`. */
export function runtimeArguments(module?: string): string[] {
  const file = module?.startsWith("file:") ? module : undefined;
  return IS_DENO ? ["run", "--allow-all", ...resolutionFlags(file)] : nodeArguments(file);
}

function nodeArguments(module?: string): string[] {
  const inherited = process.execArgv.filter((word, at, words) =>
    LOADER_FLAG.test(word) || LOADER_FLAG.exec(words[at - 1] ?? "")?.[1] !== undefined
  );
  const hooks = ownFile("node_hooks");
  hooks.searchParams.set("imports", JSON.stringify(module ? importsNear(module) : {}));
  return [...inherited, "--disable-sigusr1", `--import=${hooks}`];
}

/** The flags that tell Deno how to resolve a module's imports. */
export function resolutionFlags(module?: string): string[] {
  const imports = { ...module && importsNear(module), ...ownImports() };
  if (!IS_BUILT) ensureInstalled();
  // A Deno project without node_modules has its npm packages in the global cache.
  const isLocal = !IS_BUILT || module === undefined || nearest(module, ["node_modules"]);
  return [
    "--quiet",
    "--no-config",
    "--no-lock",
    "--unstable-sloppy-imports",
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
