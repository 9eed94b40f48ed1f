/** Finds and reads the files that `--collect` asks for from a task's folder. */
import { minimatch } from "minimatch";
import { PIECE_BYTES } from "../../runtime/storage/storage.ts";
import { messageOf, show } from "../../wire/errors.ts";
import { Examples } from "../examples.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import type { TaskFile } from "./command_result.ts";

// This file is also bundled for browsers, which never load it, and so it cannot import these.
const fs = globalThis.process?.getBuiltinModule("node:fs");
const paths = globalThis.process?.getBuiltinModule("node:path");

const GLOB_OPTIONS = {
  nocomment: true,
  nonegate: true,
  optimizationLevel: 2,
  platform: "linux",
  windowsPathsNoEscape: true,
} as const;

export interface FoundFile extends Omit<TaskFile, "bytes"> {
  length: number;
}

export interface Collected {
  files: FoundFile[];
  /** What was not brought back and why, by the pattern or the file that it is about. */
  misses: Map<string, string>;
}

/**
 * Of the paths that a task has `made` or changed in `folder`, takes those that match a pattern or lie
 * in a folder that does. A link stands for what it leads to.
 */
export function collect(
  folder: string,
  made: string[],
  patterns: string[],
  maker = "task",
): Collected {
  const files: FoundFile[] = [];
  const misses = new Map<string, string>();
  const unmatched = new Set(patterns);
  let room = MAX_COMMAND_RESULT_BYTES;

  /** `above` has the real paths of the linked folders on the way here, so that a loop shows. */
  function visit(path: string, above: string[]): void {
    const source = paths.join(folder, path);
    const matching = patterns.filter((pattern) => matches(path, pattern));
    const miss = (cause: string): void => {
      if (matching.length > 0) misses.set(path, `${show(path)} is not collected: ${cause}`);
    };
    if (matching.length === 0 && !patterns.some((pattern) => leadsInto(pattern, path))) return;
    for (const pattern of matching) unmatched.delete(pattern);
    let stats;
    try {
      stats = fs.statSync(source);
    } catch (error) {
      const isDangling = (error as NodeJS.ErrnoException).code === "ENOENT";
      return miss(isDangling ? "it is a link that leads nowhere" : messageOf(error));
    }
    if (stats.isDirectory()) {
      const real = fs.realpathSync(source);
      if (above.includes(real)) return miss("it is a link to a folder that it lies in");
      for (const name of fs.readdirSync(source).sort()) visit(`${path}/${name}`, [...above, real]);
      return;
    }
    if (!stats.isFile()) return miss("it is not a regular file");
    if (matching.length === 0) return;
    if ((room -= stats.size) < 0) {
      throw new RangeError(`Its files have more than ${MAX_COMMAND_RESULT_BYTES} bytes`);
    }
    files.push({ path, length: stats.size, isExecutable: (stats.mode & 0o100) > 0 });
  }

  const sorted = made.toSorted();
  for (const path of sorted) visit(path, [folder]);
  return { files, misses: new Map([...misses, ...missesOf(unmatched, sorted, maker)]) };
}

/** As `collect`, for files that are in memory. */
export function collectFrom(
  made: Map<string, Uint8Array>,
  patterns: string[],
): { files: TaskFile[]; misses: Collected["misses"] } {
  const sorted = [...made.keys()].sort();
  const files = sorted.filter((path) => patterns.some((pattern) => matches(path, pattern)))
    .map((path) => ({ path, bytes: made.get(path)!.slice(), isExecutable: false }));
  const unmatched = patterns.filter((pattern) => !files.some(({ path }) => matches(path, pattern)));
  return { files, misses: missesOf(unmatched, sorted, "task") };
}

function missesOf(
  unmatched: Iterable<string>,
  sorted: string[],
  maker: string,
): Collected["misses"] {
  const misses = new Map<string, string>();
  for (const pattern of unmatched) {
    const held = new Examples(`The ${maker} made`);
    for (const path of sorted) held.add(() => show(path));
    const [found = `The ${maker} made or changed no file`] = held.notices();
    misses.set(pattern, `--collect ${show(pattern)} matches nothing. ${found}`);
  }
  return misses;
}

export function readTaskFile(folder: string, { path, isExecutable }: FoundFile): TaskFile {
  return { path, bytes: new Uint8Array(fs.readFileSync(paths.join(folder, path))), isExecutable };
}

export function* piecesOf(folder: string, { path }: FoundFile): Generator<Uint8Array> {
  const fd = fs.openSync(paths.join(folder, path), "r");
  try {
    while (true) {
      const piece = new Uint8Array(PIECE_BYTES);
      const length = fs.readSync(fd, piece);
      if (length === 0) return;
      yield piece.subarray(0, length);
    }
  } finally {
    fs.closeSync(fd);
  }
}

/** As Node.js's `path.posix.matchesGlob`, which a tab lacks. */
function matchesGlob(path: string, pattern: string): boolean {
  return minimatch(path, pattern, GLOB_OPTIONS);
}

/** Whether the path, or a folder that it lies in, matches the pattern. */
export function matches(path: string, pattern: string): boolean {
  const folder = path.slice(0, Math.max(0, path.lastIndexOf("/")));
  return matchesGlob(path, pattern) || (folder !== "" && matches(folder, pattern));
}

/** Whether the pattern names a folder on the way to `path`, as `latest/*.png` does for `latest`. */
function leadsInto(pattern: string, path: string): boolean {
  const start = pattern.split("/").slice(0, path.split("/").length);
  // As in a shell, `**` does not follow links.
  return start.length < pattern.split("/").length && !start.includes("**") &&
    matchesGlob(path, start.join("/"));
}
