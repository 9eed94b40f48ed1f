/** Turns a module and all that it imports into one file. */
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import * as esbuild from "esbuild";
import { importsNear } from "../runtime/modules.ts";
import { JobFailedError } from "../wire/errors.ts";
import { sha256 } from "./disk_store.ts";

const ERRORS = fileURLToPath(new URL("../wire/errors.ts", import.meta.url));

/** What `skein-mpi` is to shipped code, which can define a job but not start one. */
const SHIM = `export * from ${JSON.stringify(ERRORS)};
export const defineJob = (job) => job;
const refuse = () => { throw new Error("Shipped code cannot start a job"); };
export { refuse as runJob, refuse as openPool, refuse as launch };`;

/** Packages in CommonJS may ask for built-in modules. */
const REQUIRE = "const require = (name) => globalThis.process?.getBuiltinModule(name);";

async function build(entry: string, options: esbuild.BuildOptions): Promise<esbuild.BuildResult> {
  const base = {
    bundle: true,
    write: false,
    format: "esm",
    metafile: true,
    logLevel: "silent",
    target: "esnext",
  } as const;
  try {
    return await esbuild.build({
      ...base,
      entryPoints: [entry],
      absWorkingDir: dirname(entry),
      ...options,
    });
  } catch (error) {
    const { text, location } = (error as esbuild.BuildFailure).errors?.[0] ??
      { text: String(error) };
    throw new JobFailedError(
      `Cannot bundle ${location ? `${location.file}:${location.line}` : entry}: ${text}`,
    );
  }
}

/** One of Skein's own entry points, for a browser or a sandbox. */
export async function bundleOwn(entry: URL): Promise<string> {
  const { outputFiles } = await build(fileURLToPath(entry), {
    platform: "browser",
    minify: true,
    keepNames: true,
  });
  return outputFiles![0].text;
}

/** Follows the job's import map, and looks for `npm:` packages in its node_modules. */
function denoImports(module: string, isShipped: boolean): esbuild.Plugin {
  const imports = Object.entries(importsNear(module)).sort(([a], [b]) => b.length - a.length);
  return {
    name: "deno",
    setup(build) {
      build.onLoad(
        { filter: /.*/, namespace: "skein" },
        () => ({ contents: SHIM, resolveDir: "/" }),
      );
      build.onResolve({ filter: /^[^./]/ }, async ({ path, kind, resolveDir, pluginData }) => {
        if (path === "skein-mpi") return { path, namespace: "skein" };
        if (pluginData === "mapped") return undefined;
        const [name, target] = imports.find(([name]) =>
          name === path || (name.endsWith("/") && path.startsWith(name))
        ) ?? ["", ""];
        const mapped = target + path.slice(name.length);
        if (mapped.startsWith("file:")) {
          return { path: fileURLToPath(mapped) };
        }
        const bare = mapped.replace(/^npm:\/?(@?[^@]+?)(@[^/]*)?(\/|$)/, "$1$3");
        const found = await build.resolve(bare, { kind, resolveDir, pluginData: "mapped" });
        if (found.errors.length === 0 && !/^https?:/.test(bare)) {
          return found;
        }
        // A package may guard a `require` of something optional.
        if (!isShipped || kind === "require-call") {
          return { path, external: true };
        }
        const remedy = /^(jsr|https?):/.test(mapped)
          ? "only files and npm packages can be shipped"
          : "install it in node_modules";
        return { errors: [{ text: `cannot find ${JSON.stringify(path)}: ${remedy}` }] };
      });
    },
  };
}

/**
 * The job as one module, and a hash of its sources. The hash is of the files and not of the bundle,
 * so that a journal outlasts an upgrade of Skein or of the bundler.
 */
export async function bundleJob(
  module: string,
  isShipped: boolean,
): Promise<{ code: Uint8Array; source: string }> {
  if (!module.startsWith("file:")) {
    throw new JobFailedError("A job that is shipped or journalled must be a file", 2);
  }
  const entry = fileURLToPath(module);
  const { outputFiles, metafile } = await build(entry, {
    platform: "node",
    mainFields: ["module", "main"],
    define: { "import.meta.main": "false" },
    banner: { js: REQUIRE },
    plugins: [denoImports(module, isShipped)],
  });
  const files = Object.keys(metafile!.inputs).filter((path) => !path.startsWith("skein:")).map((
    path,
  ) => resolve(dirname(entry), path));
  const hashes = files.filter((path) => path !== ERRORS).map((path) =>
    sha256(readFileSync(path.replace(/ with \{.*$/, "")))
  );
  return { code: outputFiles![0].contents, source: sha256(hashes.sort().join()) };
}

/** Ends the bundler's helper process. */
export function stopBundler(): Promise<void> {
  return esbuild.stop();
}
