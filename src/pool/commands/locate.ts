/** Where programs have been found on the PATH. Searching it costs a fifth of a short task. */
const found = new Map<string, string>();
const MAX_FOUND = 100;

// This file is also bundled for browsers, which never load it, and so it cannot import these.
const fs = globalThis.process?.getBuiltinModule("node:fs");
const paths = globalThis.process?.getBuiltinModule("node:path");

export function isExecutable(path: string): boolean {
  try {
    fs.accessSync(path, fs.constants.X_OK);
    return fs.statSync(path).isFile();
  } catch {
    // A sandbox may not look, and then leaves the search to the runtime.
    return false;
  }
}

/** The executable files of this name in the folders of the PATH. */
export function onPath(program: string): string[] {
  const folders = (globalThis.process.env.PATH ?? "").split(paths.delimiter);
  return folders.map((folder) => paths.join(folder, program)).filter(isExecutable);
}

export function locate(program: string, cwd: string): string {
  if (program.includes("/")) return paths.resolve(cwd, program);
  if (found.has(program) || found.size === MAX_FOUND) return found.get(program) ?? program;
  found.set(program, onPath(program).find(paths.isAbsolute) ?? program);
  return found.get(program)!;
}
