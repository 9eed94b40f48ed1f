/**
 * Builds the package into dist/, or into the folder that is given. It holds every library but the bundler, so that a node starts
 * quickly and resolves nothing, wherever npm or Deno has put it.
 */
import { execFileSync } from "node:child_process";
import { copyFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as esbuild from "esbuild";
import {
  ASSETS,
  ENTRIES,
  MODULES,
  ownFile,
  SHIPPED,
  STANDALONES,
} from "../src/runtime/process/entry_points.ts";
import { REQUIRE, STANDALONE } from "../src/runtime/bundling/bundler.ts";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const DIST = Deno.args[0] ?? join(ROOT, "dist");
const inputs = new Set<string>();

const sourceOf = (name: string): string => fileURLToPath(ownFile(name as keyof typeof ENTRIES));

async function bundle(names: string[], options: esbuild.BuildOptions): Promise<void> {
  const { metafile } = await esbuild.build({
    entryPoints: Object.fromEntries(names.map((name) => [name, sourceOf(name)])),
    absWorkingDir: ROOT,
    outdir: DIST,
    bundle: true,
    format: "esm",
    platform: "node",
    mainFields: ["module", "main"],
    target: "esnext",
    // Node.js 20 must be able to parse the library, so that it can be told that it is too old.
    supported: { using: false },
    legalComments: "none",
    logLevel: "warning",
    ...options,
    metafile: true,
  });
  for (const input of Object.keys(metafile.inputs)) inputs.add(input);
}

/** Shipped code must have one copy of the error classes, which the bundler can then replace. */
const SHARED_ERRORS: esbuild.Plugin = {
  name: "errors",
  setup: (build) =>
    build.onResolve(
      { filter: /\/errors\.ts$/ },
      ({ kind }) => kind === "entry-point" ? undefined : { path: "./errors.js", external: true },
    ),
};

/** A thread reads the further parts of `rng` when it first needs one. Only `require` can do that at once. */
const FURTHER_ON_DEMAND: esbuild.Plugin = {
  name: "further",
  setup: (build) =>
    build.onLoad({ filter: /further.load\.ts$/ }, () => ({
      contents: `let loaded;
        export const further = () => loaded ??=
          process.getBuiltinModule("node:module").createRequire(import.meta.url)("./rng_further.cjs");`,
    })),
};

/** Declarations of the public API and of what it mentions. */
function declare(): void {
  const folder = join(DIST, "types");
  const flags =
    "--declaration --emitDeclarationOnly --noCheck --stripInternal --strict --target esnext " +
    "--module nodenext --allowImportingTsExtensions --types node";
  execFileSync(
    Deno.execPath(),
    ["run", "-A", "--node-modules-dir=manual", "node_modules/typescript/bin/tsc"]
      .concat(
        flags.split(" "),
        "--outDir",
        folder,
        Object.values(MODULES).map((name) => `${name}.ts`),
      ),
    { cwd: ROOT, stdio: ["ignore", 2, 2] },
  );
  const reached = new Map<string, string>();
  const visit = (path: string): void => {
    if (reached.has(path)) return;
    const text = readFileSync(path, "utf8").replace(/^import "[^"]+";\n/gm, "");
    reached.set(path, text.replace(/((?:from |import\()"\.[^"]*)\.ts"/g, '$1.js"'));
    for (const [, name] of text.matchAll(/^(?!\s*\*).*(?:from |import\()"(\.[^"]*)\.ts"/gm)) {
      visit(join(path, "..", `${name}.d.ts`));
    }
  };
  for (const name of Object.values(MODULES)) visit(join(folder, `${name}.d.ts`));
  rmSync(folder, { recursive: true });
  for (const [path, text] of reached) {
    Deno.mkdirSync(join(path, ".."), { recursive: true });
    writeFileSync(path, text);
  }
}

/** The licences of the bundled libraries and data, each text once. */
function licences(): string {
  const folders = new Set(
    [...inputs].flatMap((input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input) ?? []),
  );
  const packages = [...folders].filter((folder) => !folder.startsWith("(")).sort().map((folder) => {
    const read = (name: string): string => readFileSync(join(ROOT, folder, name), "utf8");
    const { name, version, license } = JSON.parse(read("package.json"));
    const files = readdirSync(join(ROOT, folder)).filter((file) => /^(licen|notice)/i.test(file));
    return { title: `${name} ${version} (${license})`, text: files.map(read).join("\n").trim() };
  });
  packages.push({
    title: "The direction numbers for Sobol points, by Stephen Joe and Frances Y. Kuo",
    text: readFileSync(join(ROOT, "src/random/further/sobol_table.LICENSE"), "utf8").trim(),
  });
  return [...Map.groupBy(packages, ({ text }) => text)].map(([text, same]) =>
    `${same.map(({ title }) => title).join("\n")}\n\n${text}\n`
  ).join(`\n${"-".repeat(80)}\n\n`);
}

rmSync(DIST, { recursive: true, force: true });
// Each file costs time to load, and a bundle with one entry point needs few. Entry points in whose
// thread a user's module runs stay together, so that they share their classes with the library.
const apart = ["main", "pool_node"];
const together = Object.keys(ENTRIES).filter((name) =>
  ![...apart, "sandbox_process"].includes(name)
);
for (const names of [together, ...apart.map((name) => [name])]) {
  await bundle(names, {
    splitting: true,
    chunkNames: "chunk-[hash]",
    external: ["esbuild", "bufferutil", "utf-8-validate"],
    banner: { js: REQUIRE },
    plugins: [FURTHER_ON_DEMAND],
  });
}
await bundle([], {
  entryPoints: { rng_further: "src/random/further/mod.ts" },
  format: "cjs",
  define: { "import.meta.url": "__filename" },
  outExtension: { ".js": ".cjs" },
});
await bundle(["sandbox_process"], {});
await bundle(Object.keys(STANDALONES), STANDALONE);
await bundle(Object.keys(SHIPPED), { plugins: [SHARED_ERRORS] });
await esbuild.stop();
for (const name of Object.keys(ASSETS)) copyFileSync(sourceOf(name), join(DIST, name));
declare();
writeFileSync(join(DIST, "LICENSES.txt"), licences());
