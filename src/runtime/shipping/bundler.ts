/** Turns a module and all that it imports into one file. */
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import * as esbuild from "esbuild";
import { MAX_BUNDLE_BYTES } from "../../wire/limits.ts";
import { ownFile } from "../own_files.ts";
import { sha256 } from "./hash.ts";
import { importsNear } from "../modules.ts";
import * as errors from "../../wire/errors.ts";
import { JobFailedError } from "../../wire/errors.ts";

const ERRORS = fileURLToPath(ownFile("errors"));
const RNG = fileURLToPath(ownFile("shipped_rng"));
const STATS = fileURLToPath(ownFile("shipped_stats"));
const RECOVERY = fileURLToPath(ownFile("recovery"));

/** How one of Skein's own entry points becomes one file. Errors take their names from their classes. */
export const STANDALONE = { platform: "browser", minify: true, keepNames: true } as const;

/** What `skein-mpi` is to shipped code, which can define a job but not start one. */
const SHIM = `export * from ${JSON.stringify(ERRORS)};
export { createRng } from ${JSON.stringify(RNG)};
export const defineJob = (job) => job;
const refuse = () => { throw new Error("Shipped code cannot start a job"); };
export { refuse as runJob, refuse as openPool, refuse as launch };`;

/** A rank must throw and catch the same classes as the runtime that it runs in. */
const RUNTIME_ERRORS = `export const { ${
  Object.keys(errors)
} } = globalThis[Symbol.for("skein.errors")];`;

/**
 * Packages in CommonJS may ask for built-in modules. Anything else must throw, since a package that
 * tries to load an optional module would otherwise take `undefined` for it.
 */
export const REQUIRE: string = `const require = (name) => {
  const found = globalThis.process?.getBuiltinModule(name);
  if (found !== undefined) return found;
  throw Object.assign(new Error("Cannot find module '" + name + "'"), { code: "MODULE_NOT_FOUND" });
};`;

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

export async function bundleOwn(entry: URL): Promise<string> {
  return (await build(fileURLToPath(entry), STANDALONE)).outputFiles![0].text;
}

/** Follows the job's import map, and looks for `npm:` packages in its node_modules. */
function denoImports(module: string, isShipped: boolean, shim: string): esbuild.Plugin {
  const imports = Object.entries(importsNear(module)).sort(([a], [b]) => b.length - a.length);
  return {
    name: "deno",
    setup(build) {
      build.onLoad(
        { filter: /.*/, namespace: "skein" },
        () => ({ contents: shim, resolveDir: "/" }),
      );
      // Code that never calls `createRng` need not carry it.
      build.onResolve(
        { filter: /.*/, namespace: "skein" },
        ({ path }) => path === RNG ? { path, sideEffects: false } : undefined,
      );
      build.onResolve({ filter: /^[^./]/ }, async ({ path, kind, resolveDir, pluginData }) => {
        if (path === "skein-mpi") return { path, namespace: "skein" };
        if (path === "skein-mpi/stats") return { path: STATS };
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

/** Each file keeps its own `import.meta.url`, by which `spawn` names modules to the supervisor. */
const AS_PROGRAM: esbuild.Plugin = {
  name: "program",
  setup(build) {
    build.onLoad({ filter: /\.[cm]?[jt]sx?$/ }, async ({ path }) => {
      if (path === ERRORS) return { contents: RUNTIME_ERRORS };
      const text = readFileSync(path, "utf8");
      if (!text.includes("import.meta.url")) return undefined;
      const define = { "import.meta.url": JSON.stringify(pathToFileURL(path).href) };
      const loader = /\.[cm]?(\w+)$/.exec(path)![1] as esbuild.Loader;
      return {
        contents: (await esbuild.transform(text, { define, loader, sourcefile: path })).code,
      };
    });
  },
};

async function buildModule(
  module: string,
  plugins: esbuild.Plugin[],
): Promise<esbuild.BuildResult> {
  if (!module.startsWith("file:")) {
    throw new JobFailedError("A module that is shipped or journalled must be a file", 2);
  }
  const result = await build(fileURLToPath(module), {
    platform: "node",
    mainFields: ["module", "main"],
    define: { "import.meta.main": "false" },
    banner: { js: REQUIRE },
    plugins,
  });
  const { length } = result.outputFiles![0].contents;
  if (length <= MAX_BUNDLE_BYTES) return result;
  throw new JobFailedError(
    `Cannot ship ${
      fileURLToPath(module)
    }: with its imports it has ${length} bytes, and the limit is ${MAX_BUNDLE_BYTES}. Keep data out of the code`,
    2,
  );
}

export async function bundleProgram(module: string): Promise<Uint8Array> {
  const shim = `${SHIM}\nexport * from ${JSON.stringify(RECOVERY)};`;
  const { outputFiles } = await buildModule(module, [denoImports(module, true, shim), AS_PROGRAM]);
  return outputFiles![0].contents;
}

/**
 * The job as one module, and a hash of its sources. The hash is of the files and not of the bundle,
 * so that a journal outlasts an upgrade of Skein or of the bundler.
 */
export async function bundleJob(
  module: string,
  isShipped: boolean,
): Promise<{ code: Uint8Array; source: string }> {
  const { outputFiles, metafile } = await buildModule(module, [
    denoImports(module, isShipped, SHIM),
  ]);
  const entry = fileURLToPath(module);
  const hashes = usersFiles(metafile!, dirname(entry)).map((path) => sha256(readFileSync(path)));
  return { code: outputFiles![0].contents, source: sha256(hashes.sort().join()) };
}

/** The files in a bundle, without those that are there only as parts of Skein. */
function usersFiles({ inputs, outputs }: esbuild.Metafile, folder: string): string[] {
  const pathOf = (input: string): string => resolve(folder, input.replace(/ with \{.*$/, ""));
  const reached = new Set([
    Object.values(outputs).find(({ entryPoint }) => entryPoint)!.entryPoint!,
  ]);
  for (const input of reached) {
    for (const { path } of inputs[input].imports) {
      const isOwn = path.startsWith("skein:") || [ERRORS, STATS].includes(pathOf(path));
      if (path in inputs && !isOwn) reached.add(path);
    }
  }
  return [...reached].map(pathOf);
}

/** Ends the bundler's helper process. */
export function stopBundler(): Promise<void> {
  return esbuild.stop();
}
