/**
 * What a module's bare imports stand for, by its project's deno.json and tsconfig.json. The runtimes
 * and the bundler all use this one table, so a module loads the same way here and on other hosts.
 */
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { isBuiltin } from "node:module";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseTsconfig } from "get-tsconfig";
import { parse } from "jsonc-parser";
import { foldersAbove } from "../process/platform.ts";
import { orUndefined } from "../../wire/errors.ts";

export type ImportMap = Record<string, string>;

/** File extensions, in the order in which Deno tries them for an import that has none. */
export const EXTENSIONS = [".ts", ".js", ".mts", ".mjs", ".tsx", ".jsx"];
const CODE_FILE = /^(?!.*\.d\.m?ts$)(.+)\.(m?[jt]s|[jt]sx)$/;
/** The table is passed on a command line, so a listing of a folder must be short. */
const MAX_LISTED = 150;

export function importsNear(module: string): ImportMap {
  const deno = nearest(module, ["deno.json", "deno.jsonc"]);
  const typescript = nearest(module, ["tsconfig.json"]);
  return { ...typescript && pathsOf(fileURLToPath(typescript)), ...deno && importsOf(deno) };
}

/** The specifier after the table's longest matching entry has been applied. */
export function mapped(specifier: string, imports: ImportMap): string {
  const [name] = Object.keys(imports).filter((name) =>
    name === specifier || (name.endsWith("/") && specifier.startsWith(name))
  ).sort((a, b) => b.length - a.length);
  return name === undefined ? specifier : imports[name] + specifier.slice(name.length);
}

/** The file that an import means when it has no extension, has `.js` for `.ts`, or names a folder. */
export function completed(path: string): string | undefined {
  const candidates = [
    path,
    path.replace(/\.(m?)js(x?)$/, ".$1ts$2"),
    ...EXTENSIONS.map((extension) => path + extension),
    ...EXTENSIONS.map((extension) => join(path, `index${extension}`)),
  ];
  return candidates.find((candidate) => existsSync(candidate) && statSync(candidate).isFile());
}

export function nearest(module: string, names: string[]): URL | undefined {
  return foldersAbove(module).flatMap((folder) => names.map((name) => new URL(name, folder)))
    .find((file) => existsSync(file));
}

function importsOf(file: URL): ImportMap {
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

/** TypeScript's `paths` and `baseUrl`. Entries that lead only to types or to packages are left out. */
function pathsOf(file: string): ImportMap {
  // The module may not need this tsconfig.json. If it does, the error names the failing import.
  const options = orUndefined(() => parseTsconfig(file).compilerOptions) ?? {};
  const { baseUrl, paths = {} } = options;
  // Without a `baseUrl`, the library notes under a symbol which file `paths` came from.
  const [implied] = Object.getOwnPropertySymbols(options).map((key) => Reflect.get(options, key));
  const base = resolve(dirname(file), baseUrl ?? implied ?? ".");
  const patterns = Object.entries(paths).concat(baseUrl === undefined ? [] : [["*", ["*"]]]);
  const entries = patterns.flatMap(([pattern, targets]) =>
    targets.filter((target) => !/node_modules|\.d\.m?ts$/.test(target)).flatMap((target) =>
      entriesFor(pattern, resolve(base, target), targets.length === 1)
    )
  ).filter(([name]) => !isBuiltin(name));
  // Of two entries with one name, the earlier counts.
  return Object.fromEntries(entries.reverse());
}

function entriesFor(pattern: string, target: string, isOnlyTarget: boolean): string[][] {
  const url = (path: string): string => pathToFileURL(path).href;
  if (!pattern.includes("*")) return completed(target) ? [[pattern, url(completed(target)!)]] : [];
  const [prefix, suffix] = pattern.split("*");
  const [folder, rest = ""] = target.split("*");
  if (suffix !== "" || !/[\\/]$/.test(folder) || !existsSync(folder)) return [];
  if (isOnlyTarget && rest === "" && prefix.endsWith("/")) return [[prefix, url(folder)]];
  // An import map can express only a prefix that ends in a slash. For any other pattern, list the
  // folder and map its files one by one.
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const { name } = entry;
    if (name.startsWith(".") || name === "node_modules") return [];
    const stem = entry.isDirectory() ? name : CODE_FILE.exec(name)?.[1];
    const file = stem && completed(folder + stem + rest);
    const spellings = entry.isDirectory() ? [name] : [stem, name, `${stem}.js`];
    return [
      ...file ? spellings.map((spelling) => [prefix + spelling, url(file)]) : [],
      ...entry.isDirectory() && rest === ""
        ? [[`${prefix}${name}/`, url(`${folder}${name}/`)]]
        : [],
    ];
  }).slice(0, MAX_LISTED);
}
