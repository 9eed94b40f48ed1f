/** What shipping needs to know of an npm package: its own files, and whether it has a native addon. */
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { basename, join, relative, sep } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { foldersAbove } from "../process/platform.ts";

export interface Package {
  folder: string;
  manifest: {
    name: string;
    version?: string;
    exports?: unknown;
    browser?: unknown;
    optionalDependencies?: Record<string, string>;
    peerDependenciesMeta?: Record<string, { optional?: boolean }>;
  };
}

/** Where npm and Deno put packages. A file anywhere else is the user's own. */
const INSTALLED = /\/node_modules\/|\/npm\/[^/]+\/(@[^/]+\/)?[^/]+\/\d[^/]*\//;
/** Files that a package is unlikely to read, unless its code names them. */
const NOT_READ = /\.([cm]?[jt]sx?|map|md|markdown|flow|zip|tgz|gz|node)$|^(licen[cs]e|changelog)/i;

export function isInstalled(url: string): boolean {
  return INSTALLED.test(url);
}

export function packageAround(file: string): Package | undefined {
  for (const url of foldersAbove(pathToFileURL(file).href)) {
    if (!INSTALLED.test(url.pathname) || url.pathname.endsWith("/node_modules/")) return undefined;
    const path = fileURLToPath(new URL("package.json", url));
    // A folder within a package may have a package.json that only gives its type.
    const manifest = existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
    if (typeof manifest.name === "string") return { folder: join(path, ".."), manifest };
  }
}

/** All of a package's files, without those of the packages within it. */
function filesOf(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (!entry.isDirectory()) return entry.isFile() ? [path] : [];
    return entry.name === "node_modules" ? [] : filesOf(path);
  });
}

/** Whether the package has a native addon, and no version for browsers that shows it can do without. */
export function needsAddon({ folder, manifest }: Package): boolean {
  return manifest.browser === undefined &&
    filesOf(folder).some((path) => path.endsWith(".node") || path === join(folder, "binding.gyp"));
}

/** Whether `file` is of a package with an addon, which the importing package can do without. */
export function isOptionalAddon(file: string, importer: string): boolean {
  const { optionalDependencies, peerDependenciesMeta } = packageAround(importer)?.manifest ?? {};
  const found = (optionalDependencies ?? peerDependenciesMeta) && packageAround(file);
  if (found === undefined || file.endsWith(".node")) return false;
  const { name } = found.manifest;
  const isOptional = optionalDependencies?.[name] ?? peerDependenciesMeta?.[name]?.optional;
  return Boolean(isOptional) && needsAddon(found);
}

/** Collects the files of packages whose code looks up its own path, as with `__dirname`. */
export class PackageFiles {
  /** For each file, its path among the shipped ones, and whether some code has its name in it. */
  private readonly found = new Map<string, { shipped: string; isNamed: boolean }>();

  /** Notes that the code in `file` may read its package's files. Returns its own shipped path. */
  add({ folder, manifest }: Package, file: string, code: string): string {
    const shippedPath = (path: string): string =>
      [`${manifest.name}@${manifest.version}`, ...relative(folder, path).split(sep)].join("/");
    for (const path of filesOf(folder)) {
      const isNamed = code.includes(basename(path)) || this.found.get(path)?.isNamed === true;
      if (isNamed || !NOT_READ.test(basename(path))) {
        this.found.set(path, { shipped: shippedPath(path), isNamed });
      }
    }
    return shippedPath(file);
  }

  /**
   * All the files if they fit in `roomBytes`, and otherwise those whose names appear in the code.
   */
  read(roomBytes: number): [path: string, content: Uint8Array][] {
    const all = [...this.found].sort(([, a], [, b]) => a.shipped < b.shipped ? -1 : 1);
    const fits = all.reduce((sum, [path]) => sum + statSync(path).size, 0) <= roomBytes;
    return all.filter(([, { isNamed }]) => fits || isNamed).map((
      [path, { shipped }],
    ) => [shipped, new Uint8Array(readFileSync(path))]);
  }
}
