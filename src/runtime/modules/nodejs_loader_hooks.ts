/**
 * Preloaded under Node.js, so that it loads a user's module as Deno would. The import map comes in
 * this module's own URL, since every thread of the process needs it.
 */
import { registerHooks } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import { completed, type ImportMap, mapped } from "./import_map.ts";
import { ownImports } from "../process/entry_points.ts";

const own = ownImports();
const imports: ImportMap = JSON.parse(new URL(import.meta.url).searchParams.get("imports") ?? "{}");

function target(name: string, importer = ""): string {
  if (Object.hasOwn(own, name)) return own[name];
  if (!importer.startsWith("file:") || importer.includes("/node_modules/")) return name;
  const specifier = mapped(name, imports);
  if (!/^(\.{0,2}\/|\.\.?$|file:)/.test(specifier)) return name;
  const url = new URL(specifier, importer);
  const file = completed(fileURLToPath(url));
  return file === undefined ? specifier : pathToFileURL(file).href + url.search;
}

registerHooks({
  resolve(name, context, next) {
    const isImport = context.conditions.includes("import") || Object.hasOwn(own, name);
    const found = next(isImport ? target(name, context.parentURL) : name, context);
    // `npm init` writes "type": "commonjs", under which Node.js would refuse an `import`.
    const isTypeScript = found.url.startsWith("file:") &&
      new URL(found.url).pathname.endsWith(".ts");
    return isTypeScript ? { ...found, format: "module-typescript" } : found;
  },
});
