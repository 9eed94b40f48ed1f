/** Starts a program on either runtime. On Deno, its own API costs half as much as that of Node.js. */
import { IS_DENO } from "../../wire/engine.ts";

export interface Started {
  stdout: AsyncIterable<Uint8Array>;
  stderr: AsyncIterable<Uint8Array>;
  /** Rejects if the program could not be started. */
  exited: Promise<{ code: number | null; signal: string | null }>;
  kill(): void;
}

/** Where programs have been found on the PATH. Searching it costs a fifth of a short task. */
const found = new Map<string, string>();
const MAX_FOUND = 100;

function locate(program: string, cwd: string): string {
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

export function startProgram([program, ...args]: string[], cwd: string): Started {
  const file = locate(program, cwd);
  if (IS_DENO) {
    const streams = { stdin: "null", stdout: "piped", stderr: "piped" } as const;
    const child = new Deno.Command(file, { args, cwd, env: { PWD: cwd }, ...streams }).spawn();
    return {
      stdout: child.stdout,
      stderr: child.stderr,
      exited: child.status,
      kill: () => child.kill("SIGKILL"),
    };
  }
  const { process } = globalThis;
  const child = process.getBuiltinModule("node:child_process").spawn(file, args, {
    cwd,
    env: { ...process.env, PWD: cwd },
    stdio: ["ignore", "pipe", "pipe"],
  });
  const exited: Started["exited"] = new Promise((resolve, reject) =>
    child.on("error", reject).on("exit", (code, signal) => resolve({ code, signal }))
  );
  return { stdout: child.stdout, stderr: child.stderr, exited, kill: () => child.kill("SIGKILL") };
}
