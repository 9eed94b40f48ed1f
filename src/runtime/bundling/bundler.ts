/** Turns a module and all that it imports into one file, for hosts that do not have them. */
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import type * as esbuild from "esbuild";
import * as errors from "../../wire/errors.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { MAX_BUNDLE_BYTES } from "../../wire/limits.ts";
import { EXTENSIONS } from "../modules/import_map.ts";
import { hashOfSources, sha256 } from "../storage/sha256.ts";
import { withEsbuild } from "./esbuild.ts";
import { isInstalled, needsAddon, packageAround, PackageFiles } from "./packages.ts";
import { FETCHED, OWN, resolver } from "./resolver.ts";
import { FILES_KEY, packCode } from "./shipped_code.ts";

/** How one of Skein's own entry points becomes one file. Errors take their names from their classes. */
export const STANDALONE: esbuild.BuildOptions = {
  platform: "browser",
  external: ["node:*"],
  minify: true,
  keepNames: true,
  // minimatch reads this as it loads, which a sandbox would refuse.
  define: { "process.env.__MINIMATCH_TESTING_PLATFORM__": "undefined" },
};

/**
 * Packages in CommonJS may ask for built-in modules. Anything else must throw, since a package that
 * tries to load an optional module would otherwise take `undefined` for it.
 */
export const REQUIRE: string = `const require = (name) => {
  const found = globalThis.process?.getBuiltinModule(name);
  if (found !== undefined) return found;
  throw Object.assign(new Error("Cannot find module '" + name + "'"), { code: "MODULE_NOT_FOUND" });
};`;

/** What `skein-mpi` is to shipped code, which can define a job but not start one. */
const SHIM = `export * from ${JSON.stringify(OWN.errors)};
export { createRng } from ${JSON.stringify(OWN.rng)};
export const defineJob = (job) => job;
const refuse = () => { throw new Error('Shipped code cannot start a job. Put the call under "if (import.meta.main)"'); };
export { refuse as runJob, refuse as openPool, refuse as launch };`;
const PROGRAM_SHIM = `${SHIM}\nexport * from ${JSON.stringify(OWN.recovery)};`;

/** A rank must throw and catch the same classes as the runtime that it runs in. */
const RUNTIME_ERRORS: esbuild.Plugin = {
  name: "errors",
  setup(build) {
    const names = Object.keys(errors).join();
    const contents = `export const { ${names} } = globalThis[Symbol.for("skein.errors")];`;
    build.onLoad(
      { filter: /errors\.[jt]s$/ },
      ({ path }) => path === OWN.errors ? { contents } : undefined,
    );
  },
};

/** Where a shipped file of a package is, on the host that runs the bundle. */
const LOCATE = `const __skeinLocate = (path) => {
  const filename = globalThis[Symbol.for("${FILES_KEY}")] + "/" + path;
  const url = globalThis.process?.getBuiltinModule("node:url").pathToFileURL(filename).href;
  return { filename, dirname: filename.replace(/\\/[^/]*$/, ""), url: url ?? "file://" + filename };
};`;

/**
 * The expressions by which code finds its own file, and the part of the location that each gives.
 */
const LOCATIONS = {
  "import.meta.url": "url",
  "import.meta.filename": "filename",
  "import.meta.dirname": "dirname",
  "__filename": "filename",
  "__dirname": "dirname",
} as const;

/**
 * Rewrites the expressions in `LOCATIONS`. In a package, they lead to its shipped files. In the
 * user's own code they keep the original paths, since `spawn` names modules to the supervisor by
 * those.
 */
function locations(files: PackageFiles): esbuild.Plugin {
  async function load(
    { path }: esbuild.OnLoadArgs,
    transform: typeof esbuild.transform,
  ): Promise<esbuild.OnLoadResult | undefined> {
    const text = readFileSync(path, "utf8");
    if (!Object.keys(LOCATIONS).some((name) => text.includes(name))) return undefined;
    const around = Object.values(OWN).includes(path) ? undefined : packageAround(path);
    const place = around === undefined
      ? JSON.stringify({ url: pathToFileURL(path).href, filename: path, dirname: dirname(path) })
      : `__skeinLocate(${JSON.stringify(files.add(around, path, text))})`;
    const { code } = await transform(text.replace(/^#!.*/, ""), {
      define: Object.fromEntries(
        Object.entries(LOCATIONS).map(([name, part]) => [name, `__skeinPlace.${part}`]),
      ),
      banner: `const __skeinPlace = ${place};`,
      loader: /\.[cm]?(\w+)$/.exec(path)![1] as esbuild.Loader,
      sourcefile: pathToFileURL(path).href,
      sourcemap: "inline",
    });
    return { contents: code };
  }
  return {
    name: "locations",
    setup: (build) =>
      build.onLoad(
        { filter: /\.[cm]?[jt]sx?$/, namespace: "file" },
        (args) => load(args, build.esbuild.transform),
      ),
  };
}

type Built = esbuild.BuildResult<{ write: false; metafile: true }>;

async function build(entry: string, options: esbuild.BuildOptions): Promise<Built> {
  try {
    return await withEsbuild((bundler) =>
      bundler.build({
        entryPoints: [entry],
        absWorkingDir: dirname(entry),
        bundle: true,
        format: "esm",
        logLevel: "silent",
        target: "esnext",
        ...options,
        write: false,
        metafile: true,
      })
    );
  } catch (error) {
    const { text, location } = (error as esbuild.BuildFailure).errors?.[0] ??
      { text: String(error) };
    // The bundler often fails on the code that loads a native addon. If the failing package has an
    // addon, report that as the cause.
    if (location && options.sourcemap) {
      refuseAddons([resolve(dirname(entry), location.file)], entry);
    }
    const place = location ? `${location.file.replace(`${FETCHED}:`, "")}:${location.line}` : entry;
    throw new JobFailedError(
      `Cannot bundle ${place}: ${text}`,
    );
  }
}

export async function bundleOwn(entry: URL): Promise<string> {
  return (await build(fileURLToPath(entry), STANDALONE)).outputFiles[0].text;
}

function buildModule(module: string, options: esbuild.BuildOptions): Promise<Built> {
  if (!module.startsWith("file:")) {
    throw new JobFailedError("A module that is shipped or journalled must be a file", 2);
  }
  return build(fileURLToPath(module), {
    platform: "node",
    mainFields: ["module", "main"],
    resolveExtensions: [...EXTENSIONS, ".json"],
    define: { "import.meta.main": "false" },
    loader: { ".node": "empty" },
    ...options,
  });
}

/** The files in a bundle, without those that are there only as parts of Skein. */
function usersFiles({ inputs, outputs }: esbuild.Metafile, module: string): string[] {
  const folder = dirname(fileURLToPath(module));
  const pathOf = (input: string): string => resolve(folder, input.replace(/ with \{.*$/, ""));
  const reached = new Set([
    Object.values(outputs).find(({ entryPoint }) => entryPoint)!.entryPoint!,
  ]);
  for (const input of reached) {
    for (const { path } of inputs[input].imports) {
      const isOwn = path.startsWith("skein:") ||
        [OWN.errors, OWN.math, OWN.stats].includes(pathOf(path));
      if (path in inputs && !isOwn) reached.add(path);
    }
  }
  return [...reached].filter((input) => !input.startsWith(`${FETCHED}:`)).map(pathOf);
}

function refuseAddons(files: string[], entry: string): void {
  const packages = new Map(files.map(packageAround).map((found) => [found?.folder, found]));
  const addon = files.find((path) => path.endsWith(".node"));
  const name = addon === undefined
    ? [...packages.values()].find((found) => found && needsAddon(found))?.manifest.name
    : packageAround(addon)?.manifest.name ?? addon;
  if (name === undefined) return;
  throw new JobFailedError(
    `Cannot ship ${entry}: ${name} is a native addon, which other hosts cannot run. Use a WebAssembly or plain JavaScript package in its place`,
    2,
  );
}

/** The source map, with each source named by its URL on this host. */
function withUrls(map: string, module: string): string {
  const parsed = JSON.parse(map);
  const sources = parsed.sources.map((source: string) =>
    URL.parse(source.replace(`${FETCHED}:`, ""), module)?.href ?? source
  );
  return JSON.stringify({ ...parsed, sources, names: [] });
}

async function ship(module: string, shim: string, plugins: esbuild.Plugin[]): Promise<Uint8Array> {
  const packageFiles = new PackageFiles();
  const { outputFiles, metafile } = await buildModule(module, {
    outfile: "bundle.js",
    sourcemap: "external",
    sourcesContent: false,
    banner: { js: `${REQUIRE}\n${LOCATE}` },
    plugins: [resolver(module, shim, true), ...plugins, locations(packageFiles)],
  });
  refuseAddons(usersFiles(metafile, module), fileURLToPath(module));
  const output = (ending: string): esbuild.OutputFile =>
    outputFiles.find(({ path }) => path.endsWith(ending))!;
  const bundle = output(".js").contents;
  const files = packageFiles.read(MAX_BUNDLE_BYTES - bundle.length);
  const length = files.reduce((sum, [, content]) => sum + content.length, bundle.length);
  if (length <= MAX_BUNDLE_BYTES) {
    return packCode({ bundle, map: withUrls(output(".js.map").text, module), files });
  }
  throw new JobFailedError(
    `Cannot ship ${
      fileURLToPath(module)
    }: with its imports it has ${length} bytes, and the limit is ${MAX_BUNDLE_BYTES}. Keep data out of the code`,
    2,
  );
}

export function bundleProgram(module: string): Promise<Uint8Array> {
  return ship(module, PROGRAM_SHIM, [RUNTIME_ERRORS]);
}

export function bundleJob(module: string): Promise<Uint8Array> {
  return ship(module, SHIM, []);
}

/**
 * The hash by which a journal knows a job's code. It is of the files and not of a bundle, so that a
 * journal outlasts an upgrade of Skein or of the bundler. Which files count must never change.
 */
export function sourceHash(module: string): Promise<string> {
  return hashOfFiles(module, SHIM, () => true);
}

/** The hash that `importFromSnapshot` gives for a program, which leaves installed packages out. */
export function programHash(module: string): Promise<string> {
  return hashOfFiles(module, PROGRAM_SHIM, (url) => url === module || !isInstalled(url));
}

async function hashOfFiles(module: string, shim: string, counts: (url: string) => boolean) {
  const { metafile } = await buildModule(module, { plugins: [resolver(module, shim, false)] });
  const files = usersFiles(metafile, module).filter((path) => counts(pathToFileURL(path).href));
  return hashOfSources(files.map((path) => sha256(readFileSync(path))));
}
