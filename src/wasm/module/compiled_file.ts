/** Recognises a compiled program by its contents, whatever its name. */
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { startOf } from "../../runtime/modules/foreign_files.ts";
import { JobFailedError, orUndefined } from "../../wire/errors.ts";
import { INTERFACE_VERSION, labelOf } from "./format.ts";
import { isWebAssembly } from "./sections.ts";

/** The bytes of the module at this URL. Undefined if it is to be imported, as JavaScript is. */
export function readCompiled(module: string): Uint8Array | undefined {
  if (!module.startsWith("file:")) return undefined;
  const path = fileURLToPath(module);
  if (!orUndefined(() => isWebAssembly(startOf(path)))) return undefined;
  const bytes = new Uint8Array(readFileSync(path));
  const label = labelOf(bytes);
  if (label !== undefined && label.interface <= INTERFACE_VERSION) return bytes;
  // The engine imports a module of this name, which may well export a program's function.
  if (label === undefined && path.endsWith(".wasm") && exportsDefault(bytes)) return undefined;
  const problem = label === undefined
    ? `it is WebAssembly that "skein cc" has not linked, or it has been cut short or stripped`
    : `a newer Skein has built it, for interface ${label.interface}, and this one has ${INTERFACE_VERSION}. Upgrade Skein, or build it again`;
  throw new JobFailedError(`Cannot run ${JSON.stringify(path)}: ${problem}`, 2);
}

function exportsDefault(bytes: Uint8Array<ArrayBuffer>): boolean {
  const exports = orUndefined(() => WebAssembly.Module.exports(new WebAssembly.Module(bytes)));
  return exports?.some(({ name }) => name === "default") === true;
}
