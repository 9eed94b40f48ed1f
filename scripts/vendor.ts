/**
 * Puts the built package into a project of someone who has Deno and no npm, as `skein-mpi/`, and
 * adds its imports and the task `skein` to the project's deno.json. Run it again to upgrade.
 */
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import process from "node:process";
import { applyEdits, modify } from "jsonc-parser";
import manifest from "../package.json" with { type: "json" };
import { MODULES } from "../src/runtime/process/entry_points.ts";
import { build } from "./install.ts";

function refuse(reason: string): never {
  console.error(reason);
  process.exit(2);
}

function rewrite(file: string, change: (text: string) => string): void {
  writeFileSync(file, change(existsSync(file) ? readFileSync(file, "utf8") : "{}\n"));
}

if (Deno.args.length !== 1) refuse("Give the project's folder: deno task vendor ../my-project");
const project = resolve(process.env.INIT_CWD ?? ".", Deno.args[0]);
const home = join(project, manifest.name);
if (existsSync(home) && !existsSync(join(home, "LICENSES.txt"))) {
  refuse(`${home} is there already, and is not a copy of Skein that this command made`);
}
mkdirSync(project, { recursive: true });
build(home);

// Outside node_modules, Deno finds declarations only if they are named exactly.
for (const name of Object.values(MODULES)) {
  rewrite(
    join(home, `${name}.js`),
    (text) => `/* @ts-self-types="./types/${name}.d.ts" */\n${text}`,
  );
}
for (const name of readdirSync(join(home, "types"), { recursive: true, encoding: "utf8" })) {
  if (!name.endsWith(".d.ts")) continue;
  rewrite(
    join(home, "types", name),
    (text) => text.replace(/((?:from |import\()"\.[^"]*)\.js"/g, '$1.d.ts"'),
  );
}

const settings: [path: string[], value: string][] = [
  ...Object.entries(MODULES).map((
    [specifier, name],
  ): [string[], string] => [["imports", specifier], `./${manifest.name}/${name}.js`]),
  [["tasks", "skein"], `deno run -A ${manifest.name}/main.js`],
];
const config = ["deno.json", "deno.jsonc"].map((name) => join(project, name)).find(existsSync) ??
  join(project, "deno.json");
const formattingOptions = { insertSpaces: true, tabSize: 2 };
rewrite(
  config,
  (text) =>
    settings.reduce(
      (text, [path, value]) => applyEdits(text, modify(text, path, value, { formattingOptions })),
      text,
    ),
);
// The bundler is the one library that the package does not hold.
for (const name of readdirSync(home).filter((name) => name.endsWith(".js"))) {
  rewrite(
    join(home, name),
    (text) =>
      text.replaceAll(
        'import("esbuild")',
        `import("npm:esbuild@${manifest.dependencies.esbuild}")`,
      ),
  );
}
console.log(`Skein is in ${home}. There, try: deno task skein init`);
