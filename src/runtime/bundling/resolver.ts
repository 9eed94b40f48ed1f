/** Tells the bundler where a user's imports lead. */
import { readFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { fileURLToPath } from "node:url";
import type * as esbuild from "esbuild";
import { IS_DENO } from "../../wire/engine.ts";
import { completed, importsNear, mapped } from "../modules/import_map.ts";
import { ownFile } from "../process/entry_points.ts";
import { DenoGraph, type Resolved } from "./deno_graph.ts";
import { isOptionalAddon, packageAround } from "./packages.ts";

/** The parts of Skein that shipped code takes with it. */
export const OWN = {
  errors: fileURLToPath(ownFile("errors")),
  rng: fileURLToPath(ownFile("shipped_rng")),
  math: fileURLToPath(ownFile("shipped_math")),
  stats: fileURLToPath(ownFile("shipped_stats")),
  recovery: fileURLToPath(ownFile("recovery")),
};

/** The bundler's namespace for modules that Deno has fetched. Their paths are URLs. */
export const FETCHED = "fetched";

/** Marks a request that this plugin has made, so that it does not answer it too. */
const NESTED = "nested";

const LOADERS: Record<string, esbuild.Loader> = {
  TypeScript: "ts",
  Mts: "ts",
  Cts: "ts",
  TSX: "tsx",
  JSX: "jsx",
  Json: "json",
};

/**
 * `shim` is the text of the module `skein-mpi`. Unless the bundle is to be shipped, only files and
 * node_modules are followed and all else is left out. A journal's identity depends on exactly that.
 */
export function resolver(module: string, shim: string, isShipped: boolean): esbuild.Plugin {
  const imports = importsNear(module);
  let graph: DenoGraph | undefined;

  function setup(build: esbuild.PluginBuild): void {
    async function inCache(
      resolved: Resolved,
      kind: esbuild.ImportKind,
    ): Promise<esbuild.OnResolveResult> {
      if ("error" in resolved) return { errors: [{ text: resolved.error }] };
      if ("url" in resolved) return { path: resolved.url, namespace: FETCHED };
      const { folder, name, subpath } = resolved;
      // A package that has "exports" can be asked for by name from within itself.
      const path = packageAround(`${folder}/package.json`)?.manifest.exports ? name : ".";
      return await build.resolve(path + subpath, { kind, resolveDir: folder, pluginData: NESTED });
    }

    async function find(args: esbuild.OnResolveArgs): Promise<esbuild.OnResolveResult> {
      const { path, importer, kind, resolveDir, namespace } = args;
      const isInPackage = /[\\/]node_modules[\\/]/.test(importer);
      const target = isShipped && isInPackage ? path : mapped(path, imports);
      if (target.startsWith("file:")) {
        return { path: completed(fileURLToPath(target)) ?? fileURLToPath(target) };
      }
      const isFetched = namespace === FETCHED || /^(jsr|npm|https?):/.test(target);
      const canAsk = isShipped && IS_DENO && !isBuiltin(target);
      if (canAsk && isFetched) graph ??= new DenoGraph(module);
      const resolved = canAsk && !isInPackage ? graph?.resolve(path, importer) : undefined;
      if (resolved && (isFetched || "folder" in resolved)) return await inCache(resolved, kind);
      const bare = target.replace(/^npm:\/?(@?[^@]+?)(@[^/]*)?(\/|$)/, "$1$3");
      const from = namespace === FETCHED ? fileURLToPath(new URL(".", module)) : resolveDir;
      const found = await build.resolve(bare, { kind, resolveDir: from, pluginData: NESTED });
      if (found.errors.length === 0 && !/^https?:/.test(bare)) return found;
      // An unresolved `require` is left to fail at run time, since the package may catch the error.
      if (!isShipped || kind === "require-call") return { path, external: true };
      const remedy = /^(jsr|https?):/.test(target)
        ? "that needs Deno"
        : "install it in node_modules";
      return { errors: [{ text: `cannot find ${JSON.stringify(path)}: ${remedy}` }] };
    }

    build.onResolve({ filter: /.*/ }, async (args) => {
      const { path, importer, namespace, pluginData } = args;
      if (path === "skein-mpi") return { path, namespace: "skein" };
      if (path === "skein-mpi/math") return { path: OWN.math };
      if (path === "skein-mpi/stats") return { path: OWN.stats };
      // Code that never calls `createRng` need not carry it.
      if (path === OWN.rng && namespace === "skein") return { path, sideEffects: false };
      if (pluginData === NESTED || (/^[./]/.test(path) && namespace !== FETCHED)) return undefined;
      const found = await find(args);
      // Leaving it out makes the `require` throw, and the package takes its slower way.
      const isLeftOut = isShipped && found.path && isOptionalAddon(found.path, importer);
      return isLeftOut ? { path, external: true } : found;
    });
    build.onLoad({ filter: /.*/, namespace: "skein" }, () => ({ contents: shim, resolveDir: "/" }));
    build.onLoad({ filter: /.*/, namespace: FETCHED }, ({ path: url }) => {
      const { path, mediaType } = graph!.source(url);
      // Deno appends a comment, which JSON does not allow.
      const contents = readFileSync(path, "utf8").replace(/\n\/\/ denoCacheMetadata=.*$/, "");
      return { contents, loader: LOADERS[mediaType] ?? "js" };
    });
  }

  return { name: "resolver", setup };
}
