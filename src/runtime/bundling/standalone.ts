import { readFileSync } from "node:fs";
import { IS_BUILT, ownFile, type STANDALONES } from "../process/entry_points.ts";

/** The text of Skein's own scripts for a sandbox or a browser. A checkout bundles them first. */
export async function standalones(...names: (keyof typeof STANDALONES)[]): Promise<string[]> {
  const files = names.map((name) => ownFile(name));
  if (IS_BUILT) return files.map((file) => readFileSync(file, "utf8"));
  const { bundleOwn } = await import("./bundler.ts");
  return await Promise.all(files.map(bundleOwn));
}
