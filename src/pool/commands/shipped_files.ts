/** On the host that starts `skein map`: reads the files to ship, and checks that the program is there. */
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { basename, isAbsolute, join, normalize, resolve, sep } from "node:path";
import process from "node:process";
import { shellWord } from "../../runtime/process/supervision.ts";
import { messageOf } from "../../wire/errors.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import { isInside, type TaskFile } from "./command_result.ts";
import { isExecutable, onPath } from "./locate.ts";

const slashed = (path: string): string => normalize(path).replaceAll(sep, "/").replace(/\/$/, "");

/**
 * A file or folder below the present one keeps its relative path, and any other goes by its last
 * name. A program that is named by such a relative path is shipped unasked.
 */
export function readShippedFiles(given: string[], program: string): TaskFile[] {
  const files = new Map<string, TaskFile & { source: string }>();
  let room = MAX_COMMAND_RESULT_BYTES;
  function add(source: string, path: string): void {
    const stats = statSync(source);
    if (stats.isDirectory()) {
      for (const name of readdirSync(source).sort()) {
        add(join(source, name), slashed(join(path, name)));
      }
      return;
    }
    if (files.get(path)?.source === resolve(source)) return;
    if (files.has(path)) throw new Error(`another file is also shipped as ${JSON.stringify(path)}`);
    if (!stats.isFile()) throw new Error(`${JSON.stringify(source)} is not a regular file`);
    if ((room -= stats.size) < 0) {
      throw new Error(`the files have more than ${MAX_COMMAND_RESULT_BYTES} bytes`);
    }
    const bytes = new Uint8Array(readFileSync(source));
    files.set(path, {
      path,
      bytes,
      isExecutable: (stats.mode & 0o100) > 0,
      source: resolve(source),
    });
  }
  const isOwn = program.includes("/") && isInside(slashed(program)) && existsSync(program);
  for (const source of isOwn ? [...given, program] : given) {
    try {
      const path = slashed(source);
      add(source, isInside(path) || path === "." ? path : basename(resolve(source)));
    } catch (error) {
      const cause = (error as NodeJS.ErrnoException).code === "ENOENT"
        ? "there is no such file"
        : messageOf(error);
      throw new TypeError(`Cannot ship ${JSON.stringify(source)}: ${cause}`);
    }
  }
  return Array.from(files.values(), ({ source: _, ...file }) => file);
}

/** Throws if this host's workers could not start the program. */
export function checkProgram(program: string, files: TaskFile[]): void {
  if (program.includes("{") || process.platform === "win32") return;
  const shipped = files.find(({ path }) => path === slashed(program));
  const refuse = (cause: string): TypeError =>
    new TypeError(`Cannot run ${JSON.stringify(program)}: ${cause}`);
  if (!program.includes("/")) {
    if (onPath(program).length > 0) return;
    const hint = /\s/.test(program)
      ? ". No shell is involved: give each argument as a word of its own, or use sh -c"
      : existsSync(program)
      ? `. For the file here, write ./${program}`
      : "";
    throw refuse(`it is not on the PATH${hint}`);
  }
  if (isAbsolute(program) ? isExecutable(program) : shipped?.isExecutable) return;
  if (shipped || (isAbsolute(program) && existsSync(program))) throw refuse("it is not executable");
  throw refuse(
    existsSync(program)
      ? "tasks run in folders of their own, so give its whole path"
      : "there is no such file",
  );
}

/** Advice for each argument that names a file here which a task will not find in its own folder. */
export function missingFileHints(args: string[], files: TaskFile[]): string[] {
  const isShipped = (word: string): boolean =>
    files.some(({ path }) => `${path}/`.startsWith(`${slashed(word)}/`));
  return args.filter((word) =>
    /^[^/\0]/.test(word) && word !== "." && existsSync(word) && !isShipped(word)
  )
    .map((word) =>
      `tasks run in folders of their own, where ${
        shellWord(word)
      } is missing. To ship it, give --file ${shellWord(word)}`
    );
}
