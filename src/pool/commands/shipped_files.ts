/** On the host that starts a job: reads the files to ship, and checks that a command's program is there. */
import { existsSync, lstatSync, readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, isAbsolute, join, normalize, relative, resolve, sep } from "node:path";
import process from "node:process";
import { shellWord } from "../../runtime/process/shell_word.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { messageOf, orUndefined } from "../../wire/errors.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import { Examples } from "../examples.ts";
import { isInside, type TaskFile } from "./command_result.ts";
import { isExecutable, onPath } from "./locate.ts";

const slashed = (path: string): string => normalize(path).replaceAll(sep, "/").replace(/\/$/, "");

export interface Shipment {
  files: TaskFile[];
  /** What has been left out. */
  notices: string[];
}

/** The path from the present folder, unless it lies elsewhere. */
export function pathFromHere(path: string): string | undefined {
  const own = slashed(relative(".", path));
  return isInside(own) || own === "." ? own : undefined;
}

/** A job opens a file by the same path on every host, so that must lie below the present folder. */
export function readFilesOfJob(given: readonly string[]): Shipment {
  return readShippedFiles(given.map((source) => {
    const path = pathFromHere(source);
    if (path !== undefined) return path;
    throw new TypeError(
      `Cannot ship ${
        JSON.stringify(source)
      }: a job finds its files by their paths from the present folder. Put it there, or a link to it`,
    );
  }));
}

/** A file or folder below the present one keeps its relative path, and any other goes by its last name. */
export function shippedPathOf(source: string): string {
  const path = slashed(source);
  return isInside(path) || path === "." ? path : basename(resolve(source));
}

export function readShippedFiles(given: readonly string[]): Shipment {
  const files = new Map<string, TaskFile & { source: string }>();
  const omitted = new Examples("these are not shipped:");
  let room = MAX_COMMAND_RESULT_BYTES;

  /** `above` has the real paths of the folders on the way here, so that a loop shows. */
  function add(source: string, path: string, above: string[]): void {
    const isBroken = lstatSync(source).isSymbolicLink() && !orUndefined(() => statSync(source));
    if (isBroken) return omit(source, "a link that leads nowhere", above);
    const stats = statSync(source);
    const own = { path, source: resolve(source) };
    if (stats.isDirectory()) {
      const real = realpathSync(source);
      if (above.includes(real)) return omit(source, "a link to a folder that it lies in", above);
      const count = files.size;
      for (const name of readdirSync(source).sort()) {
        add(join(source, name), slashed(join(path, name)), [...above, real]);
      }
      if (files.size > count || path === "." || files.has(path)) return;
      files.set(path, { ...own, bytes: NO_BYTES, isExecutable: false, isFolder: true });
      return;
    }
    if (files.get(path)?.source === own.source) return;
    if (files.has(path)) throw new Error(`another file is also shipped as ${JSON.stringify(path)}`);
    if (!stats.isFile()) return omit(source, "not a regular file", above);
    room -= stats.size;
    if (room < 0) throw new Error(`the files have more than ${MAX_COMMAND_RESULT_BYTES} bytes`);
    const bytes = new Uint8Array(readFileSync(source));
    files.set(path, { path, bytes, isExecutable: (stats.mode & 0o100) > 0, source: own.source });
  }

  /** What the user has named is refused, and what only lies in such a folder is left out. */
  function omit(source: string, what: string, above: string[]): void {
    if (above.length === 0) throw new Error(`${JSON.stringify(source)} is ${what}`);
    omitted.add(() => `${JSON.stringify(source)} (${what})`);
  }

  for (const source of given) {
    try {
      add(source, shippedPathOf(source), []);
    } catch (error) {
      const cause = (error as NodeJS.ErrnoException).code === "ENOENT"
        ? "there is no such file"
        : messageOf(error);
      throw new TypeError(`Cannot ship ${JSON.stringify(source)}: ${cause}`);
    }
  }
  const shipped = Array.from(files.values(), ({ source: _, ...file }) => file);
  return { files: shipped, notices: omitted.notices() };
}

/** Whether a command's program is named by a relative path, and so is shipped unasked. */
export function isOwnProgram(program: string): boolean {
  return program.includes("/") && isInside(slashed(program)) && existsSync(program);
}

/** Whether it is a program of a virtualenv or a conda environment, which works only where it is. */
export function isInEnvironment(program: string): boolean {
  const top = dirname(dirname(program));
  return program.includes("/") && basename(dirname(program)) === "bin" &&
    ["pyvenv.cfg", "conda-meta"].some((mark) => existsSync(join(top, mark)));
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
