/**
 * What differs between operating systems. The platform is a parameter, so that tests can check the
 * behaviour for Windows on any system.
 */
import process from "node:process";

export type Platform = "win32" | "posix";

const HERE: Platform = process.platform === "win32" ? "win32" : "posix";

/** The folder of a file's URL and every folder above it, up to the root, drive or share. */
export function foldersAbove(file: string): URL[] {
  const folders = [new URL(".", file)];
  for (let above; (above = new URL("..", folders.at(-1))).href !== folders.at(-1)!.href;) {
    folders.push(above);
  }
  return folders;
}

/**
 * The arguments that run a command line of the user's, followed by `args` exactly as they are.
 * Windows has no `sh`, so there the line is split at spaces outside quotes, and nothing is expanded.
 */
export function commandWith(line: string, args: string[], platform = HERE): string[] {
  if (platform === "posix") return ["sh", "-c", `exec ${line} "$@"`, "sh", ...args];
  const words = line.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? [];
  return [...words.map((word) => word.replace(/"([^"]*)"|'([^']*)'/g, "$1$2")), ...args];
}
