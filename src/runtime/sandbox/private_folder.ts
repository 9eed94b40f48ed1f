/**
 * The folder that a node gives to shipped code: the files that came with it, and Deno's own caches.
 * No other node sees it. A node is ended with SIGKILL, so its folder is removed by whoever comes
 * next: its supervisor when that ends, or else the next node that needs one.
 *
 * Hosts and containers may share TMPDIR, so a process id does not show whether a folder is in use.
 * Its owner holds a lock in it instead. Some mounts keep locks from other hosts, so a host removes
 * only the folders that were made under its own name.
 */
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { hostname, tmpdir } from "node:os";
import { dirname, join, sep } from "node:path";
import process from "node:process";
import { malformed, orUndefined } from "../../wire/errors.ts";
import { clearIfAbandoned, type FileLock, takeLock } from "../storage/file_lock.ts";
import { temporaryFileError } from "../storage/file_storage.ts";
import { sha256 } from "../storage/sha256.ts";
import { unpackCode } from "../bundling/shipped_code.ts";

/** The name of the lock in each folder. */
export const FOLDER_LOCK = "lock";
/** Where nothing can be locked, this file has the owner's process id, and where that id holds. */
const OWNER = "owner";

/** The lock is kept here, since it would be released if it were collected as garbage. */
let own: { folder: string; lock?: FileLock } | undefined;
const unpacked = new Map<Uint8Array, string | undefined>();

/** How the paths of all of this host's folders start. */
export function privateFolderPrefix(): string {
  return join(tmpdir(), `skein-node-h${sha256(hostname()).slice(0, 8)}-`);
}

/** A part of this process's folder. Shipped code may read `files`, and commands run in `scratch`. */
export function privateFolder(part: "files" | "deno" | "scratch" | "chunks"): string {
  try {
    own ??= makeFolder();
    mkdirSync(join(own.folder, part), { recursive: true });
    return join(own.folder, part);
  } catch (error) {
    throw temporaryFileError(error);
  }
}

function makeFolder(): NonNullable<typeof own> {
  removeAbandonedFolders();
  const folder = realpathSync(mkdtempSync(privateFolderPrefix()));
  process.on("exit", () => remove(folder));
  // The lock gets its name only once it is held, so that the folder never looks abandoned.
  const lock = takeLock(join(folder, "new"));
  if (lock?.problem === undefined) renameSync(join(folder, "new"), join(folder, FOLDER_LOCK));
  else writeFileSync(join(folder, OWNER), `${process.pid} ${pidNamespace()}\n`);
  return { folder, lock };
}

/** Writes a file that shipped code may read, and returns its whole path. */
export function writePrivateFile(path: string, content: Uint8Array | string): string {
  const file = join(privateFolder("files"), path);
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, content);
  } catch (error) {
    throw temporaryFileError(error);
  }
  return file;
}

/** Writes the files of shipped code, once, and returns their folder if there are any. */
export function unpackFiles(code: Uint8Array): string | undefined {
  if (unpacked.has(code)) return unpacked.get(code);
  const { files } = unpackCode(code);
  const name = String(unpacked.size);
  for (const [path, content] of files) {
    const inside = join(name, path);
    if (!inside.startsWith(name + sep)) throw malformed("a shipped file lies outside its folder");
    writePrivateFile(inside, content);
  }
  unpacked.set(code, files.length > 0 ? join(privateFolder("files"), name) : undefined);
  return unpacked.get(code);
}

/** Removes the folders of this host's processes that have ended. */
export function removeAbandonedFolders(): void {
  const names = orUndefined(() => readdirSync(tmpdir())) ?? [];
  const prefix = privateFolderPrefix();
  for (const folder of names.map((name) => join(tmpdir(), name))) {
    if (!folder.startsWith(prefix)) continue;
    const state = clearIfAbandoned(join(folder, FOLDER_LOCK), () => remove(folder));
    if (state === "unknown" && hasOwnerEnded(folder)) remove(folder);
  }
}

function hasOwnerEnded(folder: string): boolean {
  try {
    const [pid, namespace] = readFileSync(join(folder, OWNER), "utf8").split(/\s/);
    if (namespace === pidNamespace()) process.kill(Number(pid), 0);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ESRCH";
  }
}

function pidNamespace(): string {
  // Only Linux has them.
  return orUndefined(() => readlinkSync("/proc/self/ns/pid")) ?? "none";
}

function remove(folder: string): void {
  // The folder may belong to another user.
  orUndefined(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
}
