/** Preloaded under Node.js, so that it loads a user's module as Deno would. */
import { registerHooks } from "node:module";
import { ownImports } from "./own_files.ts";

const imports = new Map(Object.entries(ownImports()));

registerHooks({
  resolve(name, context, next) {
    const found = next(imports.get(name) ?? name, context);
    // `npm init` writes "type": "commonjs", under which Node.js would refuse an `import`.
    const isTypeScript = found.url.startsWith("file:") &&
      new URL(found.url).pathname.endsWith(".ts");
    return isTypeScript ? { ...found, format: "module-typescript" } : found;
  },
});
