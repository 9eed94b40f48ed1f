/**
 * Checks the structure of the source. It fails if an import points up the table of layers, if
 * imports form a cycle, or if a pure module reads a clock, draws a random number or does I/O.
 */
import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";

/** Lowest first. A folder may import itself and those on earlier lines. */
const LAYERS = [
  ["wire"],
  ["math"],
  ["transport", "random", "stats"],
  ["actors", "ft"],
  ["collectives"],
  ["mpi"],
  ["runtime"],
  ["wasm"],
  ["program", "pool"],
  ["recovery"],
  ["sim", "cluster"],
  ["dashboard", "library"],
  ["cli"],
];

/** What the simulator runs, and must be able to replay from a seed. Folders end in a slash. */
export const PURE = [
  "src/actors/",
  "src/cluster/state/",
  "src/collectives/",
  "src/ft/",
  "src/mpi/",
  "src/transport/lanes/inbound.ts",
  "src/transport/lanes/lane_manager.ts",
  "src/transport/lanes/lanes.ts",
  "src/transport/lanes/send_log.ts",
  "src/transport/link.ts",
  "src/transport/router.ts",
  "src/runtime/contents/fetcher.ts",
  "src/runtime/node/core.ts",
  "src/runtime/node/exit_ordering.ts",
  "src/runtime/node/window_server.ts",
  "src/wasm/mpi/",
  "src/wasm/snapshot/cut.ts",
  "src/program/outside/line_counts.ts",
  "src/program/supervisor/outcome_tracker.ts",
  "src/program/supervisor/process_manager.ts",
  "src/program/supervisor/restart_policy.ts",
  "src/pool/blobs/job_blobs.ts",
  "src/pool/checkpoints/",
  "src/pool/files/output_writer.ts",
  "src/pool/master/",
  "src/pool/node/election.ts",
  "src/pool/node/join_rule.ts",
  "src/pool/node/leader_state.ts",
  "src/pool/node/local_actors.ts",
  "src/pool/node/member.ts",
  "src/pool/node/partition_healer.ts",
  "src/pool/node/peers.ts",
  "src/pool/node/replicated_state.ts",
  "src/pool/results/",
  "src/pool/study/repeats.ts",
  "src/pool/study/row_tally.ts",
  "src/pool/supervisor/open_tasks.ts",
  "src/pool/supervisor/restart_policy.ts",
  "src/recovery/resilient/history.ts",
  "src/recovery/resilient/pace.ts",
];
const IMPURE =
  /\b(Date\.now|new Date|performance\.now|Math\.random|setTimeout|setInterval|Deno\.)|"node:/;

/** The text of each file, by its path from the root. */
type Files = Record<string, string>;

const folderOf = (path: string): string => path.split("/")[1];
const layerOf = (path: string): number =>
  LAYERS.findIndex((layer) => layer.includes(folderOf(path)));
const isUnder = (path: string, entry: string): boolean =>
  entry.endsWith("/") ? path.startsWith(entry) : path === entry;

/** What a file imports, types included: paths from the root, and the names of packages. */
function importsOf(path: string, text: string): { target: string; isRelative: boolean }[] {
  // Leaves out the sample files that `skein init` writes.
  const code = text.replace(/^const \w+ = `\/\/[^]*?^`;$/gm, "");
  const matches = code.matchAll(/^(?!\s*\*).*?(?:from |import\(\s*|^import )"([^"]+)"/gm);
  return Array.from(matches, ([, specifier]) => {
    const isRelative = specifier.startsWith(".");
    const target = isRelative ? posix.join(posix.dirname(path), specifier) : specifier;
    return { target, isRelative };
  });
}

/** What is wrong with one file. */
export function violations(path: string, text: string): string[] {
  const found: string[] = [];
  const isSource = path.startsWith("src/");
  if (isSource && layerOf(path) < 0) found.push(`${path} is in no layer`);
  if (PURE.some((entry) => isUnder(path, entry)) && IMPURE.test(text)) {
    found.push(`${path} must be pure, but has ${IMPURE.exec(text)![0]}`);
  }
  for (const { target, isRelative } of importsOf(path, text)) {
    const isAllowed = !isSource
      ? !target.startsWith("src/")
      : target.startsWith("src/")
      ? folderOf(target) === folderOf(path) || layerOf(target) < layerOf(path)
      : target === "package.json" || !(isRelative || target.startsWith("skein-mpi"));
    if (!isAllowed) found.push(`${path} must not import ${target}`);
  }
  return found;
}

/** One cycle for each import that leads back to a file on the way to it. */
export function cycles(files: Files): string[] {
  const found = new Set<string>();
  const finished = new Set<string>();
  const visit = (path: string, trail: string[]): void => {
    if (finished.has(path) || !(path in files)) return;
    if (trail.includes(path)) {
      const cycle = [...trail.slice(trail.indexOf(path)), path];
      return void found.add(`These imports form a cycle: ${cycle.join(" → ")}`);
    }
    for (const { target } of importsOf(path, files[path])) visit(target, [...trail, path]);
    finished.add(path);
  };
  for (const path of Object.keys(files)) visit(path, []);
  return [...found];
}

/** A pure file that has been renamed would otherwise go unchecked. */
export function missingPureFiles(paths: string[]): string[] {
  return PURE.filter((entry) => !paths.some((path) => isUnder(path, entry)))
    .map((entry) => `${entry} is listed as pure, but is gone. Update scripts/check_imports.ts`);
}

if (import.meta.main) {
  const paths = ["src", "examples"].flatMap((folder) =>
    readdirSync(folder, { recursive: true, encoding: "utf8" })
      .filter((name) => name.endsWith(".ts"))
      .map((name) => `${folder}/${name.replaceAll("\\", "/")}`)
  );
  const files: Files = Object.fromEntries(paths.map((path) => [path, readFileSync(path, "utf8")]));
  const found = [
    ...paths.flatMap((path) => violations(path, files[path])),
    ...cycles(files),
    ...missingPureFiles(paths),
  ];
  for (const line of found) console.error(line);
  Deno.exit(found.length === 0 ? 0 : 1);
}
