/** Where programs have been found on the PATH. Searching it costs a fifth of a short task. */
const found = new Map<string, string>();
const MAX_FOUND = 100;

export function locate(program: string, cwd: string): string {
  const { process } = globalThis;
  const [fs, paths] = [process.getBuiltinModule("node:fs"), process.getBuiltinModule("node:path")];
  if (program.includes("/")) return paths.resolve(cwd, program);
  if (found.has(program) || found.size === MAX_FOUND) return found.get(program) ?? program;
  const isProgram = (path: string): boolean => {
    try {
      fs.accessSync(path, fs.constants.X_OK);
      return paths.isAbsolute(path) && fs.statSync(path).isFile();
    } catch {
      // A sandbox may not look, and then leaves the search to the runtime.
      return false;
    }
  };
  const places = (process.env.PATH ?? "").split(paths.delimiter).map((folder) =>
    paths.join(folder, program)
  );
  found.set(program, places.find(isProgram) ?? program);
  return found.get(program)!;
}
