/**
 * Makes every thread of a run on this host load the same version of the user's code, however the
 * files are edited meanwhile. The first thread to import a file puts what it loaded in a folder
 * that the run owns, and all later ones take it from there. So does what each import resolved to,
 * in case a file is moved or deleted. Installed packages are left out, and so is all but source and JSON.
 */
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { type LoadHookSync, registerHooks, type ResolveHookSync } from "node:module";
import { join } from "node:path";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { IS_DENO } from "../../wire/engine.ts";
import { isInstalled } from "../bundling/packages.ts";
import { IS_BUILT, ownFile } from "../process/entry_points.ts";
import { privateFolder } from "../sandbox/private_folder.ts";
import { hashOfSources, sha256 } from "../storage/sha256.ts";
import { orUndefined } from "../../wire/errors.ts";
import { createFileSync } from "../storage/atomic_file.ts";

/** A supervisor's handle on the snapshot of one run. */
export class CodeSnapshot {
  /** Give this to `importFromSnapshot` in each thread. */
  readonly folder: string;

  /** Throws if there is no temporary directory to write in. */
  constructor() {
    this.folder = mkdtempSync(join(privateFolder("files"), "code-"));
  }

  /** Call once the run's processes have ended. */
  remove(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }
}

/** Ends the names of the files that hold the URL of a module which Deno has loaded itself. */
const PASSED_ON = ".passed";

/**
 * Imports `module`, and sends this thread's later imports through the snapshot too. Without a
 * `folder`, the files are loaded as they are now. `hash` identifies the user's files that the
 * import has loaded, wherever they lie.
 */
export async function importFromSnapshot<Exports>(
  module: string,
  folder: string | undefined,
): Promise<{ exports: Exports; hash: string }> {
  const hashes = new Map<string, string>();
  const ownCode = new URL(IS_BUILT ? "." : "src/", ownFile("mod")).href;
  const isUsers = (url = ""): boolean =>
    url.startsWith("file:") && (url === module || !(isInstalled(url) || url.startsWith(ownCode)));
  if (folder !== undefined) await preparePassedOn(folder);
  registerHooks({
    resolve(specifier, context, next) {
      const { parentURL, conditions } = context;
      const resolve = (): ReturnType<ResolveHookSync> => resolveOrLeave(specifier, context, next);
      if (specifier !== module && !isUsers(parentURL)) return resolve();
      const key = [specifier, parentURL, conditions];
      return { ...firstOf(folder, key, resolve), shortCircuit: true };
    },
    load(url, context, next) {
      if (!isUsers(url) || !isSource(url)) return passOn(folder, url, context, next);
      const { format, source, hash } = firstOf(folder, [url, context.importAttributes], () => {
        if (!existsSync(new URL(url))) return { ...passOn(folder, url, context, next), hash: "" };
        const { format, source } = next(url, context);
        // Deno names no format, and would then run a required JSON file as code.
        const guess = url.endsWith(".json") ? "json" : undefined;
        return { format: format ?? guess, source, hash: sha256(readFileSync(new URL(url))) };
      });
      hashes.set(url, hash);
      return { format, source, shortCircuit: true };
    },
  });
  const exports = await import(module);
  return { exports, hash: hashOfSources([...hashes.values()]) };
}

/**
 * Deno's `next` takes a package that it cannot find for a file beside the importer. A result without
 * a URL makes it report the real cause.
 */
const resolveOrLeave: ResolveHookSync = (specifier, context, next) => {
  const found = next(specifier, context);
  const isGuess = IS_DENO && !/^(\.{0,2}\/|\w+:)/.test(specifier) &&
    found.url?.startsWith("file:") &&
    found.url === URL.parse(specifier, context.parentURL)?.href && !existsSync(new URL(found.url));
  return isGuess ? { url: null as never, shortCircuit: true } : found;
};

/**
 * Leaves a module to the runtime. Deno's `next` takes every file for JavaScript, even WebAssembly,
 * a native addon or required JSON, but a result without a source makes it load the file as if there
 * were no hook.
 */
function passOn(folder: string | undefined, ...[url, context, next]: Parameters<LoadHookSync>) {
  const source = null as never;
  if (!IS_DENO || url.startsWith("node:")) return next(url, context);
  // For `require`, Deno accepts such a result only with this format.
  if (context.conditions.includes("require")) {
    return { format: "builtin", source, shortCircuit: true };
  }
  if (isSource(url) && existsSync(new URL(url))) return next(url, context);
  if (!url.startsWith("data:")) firstOf(folder, url, () => url, PASSED_ON);
  return { format: undefined, source, shortCircuit: true };
}

/**
 * Deno itself loads only modules that it has found by reading the importers from disk, where they
 * may have been edited. This shows it those that earlier threads have needed, and runs none of them.
 */
async function preparePassedOn(folder: string): Promise<void> {
  const names = existsSync(folder) ? readdirSync(folder) : [];
  const urls = names.filter((name) => name.endsWith(PASSED_ON))
    .map((name) => fromBytes(new Uint8Array(readFileSync(join(folder, name)))));
  if (urls.length === 0) return;
  const code = urls.map((url) => `() => import(${JSON.stringify(url)});`).join("");
  await import(`data:text/javascript,${encodeURIComponent(code)}`);
}

function isSource(url: string): boolean {
  return url.startsWith("file:") && /\.([cm]?[jt]sx?|json)$/.test(new URL(url).pathname);
}

/** What the first thread to ask for `key` has got from `find`. */
function firstOf<T>(folder: string | undefined, key: unknown, find: () => T, suffix = ""): T {
  if (folder === undefined) return find();
  const path = join(folder, sha256(JSON.stringify(key)) + suffix);
  const stored = () => orUndefined(() => fromBytes(new Uint8Array(readFileSync(path))) as T);
  const earlier = stored();
  if (earlier !== undefined) return earlier;
  const found = find();
  // Another thread may have been quicker.
  return orUndefined(() => createFileSync(path, [toBytes(found)], 0o600))
    ? found
    : stored() ?? found;
}
