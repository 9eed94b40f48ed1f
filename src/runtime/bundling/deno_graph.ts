/** What Deno has resolved a module's `jsr:`, `npm:` and `https:` imports to, from `deno info`. */
import { execFileSync } from "node:child_process";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";
import { JobFailedError } from "../../wire/errors.ts";
import { resolutionFlags } from "../modules/module_resolution.ts";

interface GraphModule {
  specifier: string;
  /** The file in Deno's cache. */
  local?: string;
  mediaType?: string;
  npmPackage?: string;
  error?: string;
  dependencies?: { specifier: string; code?: { specifier?: string; error?: string } }[];
}

interface GraphPackage {
  name: string;
  dependencies: string[];
  localPath?: string;
}

/** A module that was fetched, or a path within an npm package of Deno's global cache. */
export type Resolved =
  | { url: string }
  | { folder: string; name: string; subpath: string }
  | { error: string };

export class DenoGraph {
  private readonly modules: Map<string, GraphModule>;
  private readonly redirects: Record<string, string>;
  private readonly packages: Record<string, GraphPackage>;

  /** Deno fetches whatever is not yet in its cache. */
  constructor(module: string) {
    const args = ["info", "--json", "--allow-import", ...resolutionFlags(module), module];
    let output: string;
    try {
      output = execFileSync(process.execPath, args, {
        encoding: "utf8",
        maxBuffer: 2 ** 28,
        stdio: "pipe",
        env: { ...process.env, NO_COLOR: "1" },
      });
    } catch (error) {
      const cause = (error as { stderr?: string }).stderr?.replace(/^error: /, "").trim();
      throw new JobFailedError(`Cannot bundle ${fileURLToPath(module)}: ${cause || error}`);
    }
    const { modules, redirects = {}, npmPackages = {} } = JSON.parse(output);
    this.modules = new Map(modules.map((one: GraphModule) => [one.specifier, one]));
    this.redirects = redirects;
    this.packages = npmPackages;
  }

  /** What `specifier` means in the module at `importer`, a URL or a path. Undefined if Deno cannot say. */
  resolve(specifier: string, importer: string): Resolved | undefined {
    const from = this.modules.get(
      /^https?:/.test(importer) ? importer : pathToFileURL(importer).href,
    );
    const { code } = from?.dependencies?.find((one) => one.specifier === specifier) ?? {};
    if (code === undefined) return this.dependency(specifier, importer);
    if (code.error !== undefined) return { error: code.error };
    let url = code.specifier!;
    while (url in this.redirects) url = this.redirects[url];
    const { error, npmPackage, local } = this.modules.get(url) ?? {};
    if (error !== undefined) return { error };
    if (npmPackage === undefined) return local && /^https?:/.test(url) ? { url } : undefined;
    return this.within(npmPackage, /^npm:\/?@?[^@]+@[^/]+(.*)$/.exec(url)?.[1] ?? "");
  }

  /** Where a fetched module is, and what it is written in. */
  source(url: string): { path: string; mediaType: string } {
    const { local, mediaType } = this.modules.get(url)!;
    return { path: local!, mediaType: mediaType! };
  }

  /** The global cache has no node_modules, so one package finds another only through the graph. */
  private dependency(specifier: string, importer: string): Resolved | undefined {
    const [, name, subpath] = /^(@[^/]+\/[^/]+|[^/]+)(.*)$/.exec(specifier)!;
    const owner = Object.values(this.packages).find(({ localPath }) =>
      localPath && pathToFileURL(importer).href.startsWith(`${pathToFileURL(localPath)}/`)
    );
    const id = owner?.dependencies.find((id) => this.packages[id].name === name);
    return id === undefined ? undefined : this.within(id, subpath);
  }

  private within(id: string, subpath: string): Resolved | undefined {
    const { localPath: folder, name } = this.packages[id] ?? {};
    return folder === undefined ? undefined : { folder, name, subpath };
  }
}
