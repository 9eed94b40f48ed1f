/** Fails if an import points up the table of layers, or if a pure module reaches for the world. */
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize } from "node:path";

/** Lowest first. A folder may import itself and those on earlier lines. */
const LAYERS = [
  ["wire"],
  ["transport", "random", "stats"],
  ["actors", "ft"],
  ["collectives"],
  ["mpi"],
  ["runtime"],
  ["program", "pool"],
  ["recovery", "sim"],
  ["dashboard"],
  ["cli"],
];
const PURE =
  /^src\/(ft|actors|collectives|mpi)\/|\/(link|router|ledger|log_sync|result_log|blob_search|member|crew|court|reunion|node_core|endings|verdict)\.ts$/;
const IMPURE =
  /\b(Date\.now|new Date|performance\.now|Math\.random|setTimeout|setInterval|Deno\.)|"node:/;

const layerOf = (path: string): number =>
  LAYERS.findIndex((layer) => layer.includes(path.split("/")[1]));

/** What is wrong with one file, given its path from the root. */
export function violations(path: string, text: string): string[] {
  const found: string[] = [];
  const isSource = path.startsWith("src/");
  if (isSource && layerOf(path) < 0) found.push(`${path} is in no layer`);
  if (PURE.test(path) && IMPURE.test(text)) {
    found.push(`${path} must be pure, but has ${IMPURE.exec(text)![0]}`);
  }
  const code = text.replace(/^const \w+ = `\/\/[^]*?^`;$/gm, ""); // Without the files that `init` writes.
  for (
    const [, specifier] of code.matchAll(/^(?!\s*\*).*?(?:from |import\(|^import )"([^"]+)"/gm)
  ) {
    const target = specifier.startsWith(".")
      ? normalize(join(dirname(path), specifier))
      : specifier;
    const isAllowed = !isSource
      ? !target.startsWith("src/")
      : target.startsWith("src/")
      ? target.split("/")[1] === path.split("/")[1] || layerOf(target) < layerOf(path)
      : target === "package.json" ||
        !(specifier.startsWith(".") || specifier.startsWith("skein-mpi"));
    if (!isAllowed) found.push(`${path} must not import ${target}`);
  }
  return found;
}

if (import.meta.main) {
  const found = ["src", "examples"].flatMap((folder) =>
    readdirSync(folder, { recursive: true, encoding: "utf8" })
      .filter((name) => name.endsWith(".ts"))
      .flatMap((name) => violations(`${folder}/${name}`, readFileSync(join(folder, name), "utf8")))
  );
  for (const line of found) console.error(line);
  Deno.exit(found.length === 0 ? 0 : 1);
}
