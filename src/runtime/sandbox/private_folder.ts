/**
 * The folder that a node gives to shipped code: the files that came with it, and Deno's own caches.
 * No other node sees it. A node is ended with SIGKILL, so its folder is removed by whoever comes
 * next: its supervisor when that ends, or else the next node that needs one.
 */
import { mkdirSync, mkdtempSync, readdirSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, sep } from "node:path";
import process from "node:process";
import { malformed } from "../../wire/errors.ts";
import { temporaryFileError } from "../storage/file_storage.ts";
import { unpackCode } from "../bundling/shipped_code.ts";

const NAME = /^skein-node-(\d+)-\w{6}$/;

let own: string | undefined;
const unpacked = new Map<Uint8Array, string | undefined>();

/** A part of this process's folder. Shipped code may read `files`, and commands run in `scratch`. */
export function privateFolder(part: "files" | "deno" | "scratch"): string {
  try {
    if (own === undefined) {
      removeAbandonedFolders();
      own = realpathSync(mkdtempSync(join(tmpdir(), `skein-node-${process.pid}-`)));
      process.on("exit", () => remove(own!));
    }
    mkdirSync(join(own, part), { recursive: true });
    return join(own, part);
  } catch (error) {
    throw temporaryFileError(error);
  }
}

/** Writes the files of shipped code, once, and returns their folder if there are any. */
export function unpackFiles(code: Uint8Array): string | undefined {
  if (unpacked.has(code)) return unpacked.get(code);
  const { files } = unpackCode(code);
  const folder = files.length > 0 ? join(privateFolder("files"), String(unpacked.size)) : undefined;
  for (const [path, content] of files) {
    const file = join(folder!, path);
    if (!file.startsWith(folder + sep)) throw malformed("a shipped file lies outside its folder");
    try {
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, content);
    } catch (error) {
      throw temporaryFileError(error);
    }
  }
  unpacked.set(code, folder);
  return folder;
}

/** Removes the folders of nodes that have ended. */
export function removeAbandonedFolders(): void {
  let names: string[] = [];
  try {
    names = readdirSync(tmpdir());
  } catch {
    // If the temporary directory cannot be read, assume that no node has a folder in it.
  }
  for (const name of names) {
    const pid = NAME.exec(name)?.[1];
    if (pid !== undefined && hasEnded(Number(pid))) remove(join(tmpdir(), name));
  }
}

function hasEnded(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ESRCH";
  }
}

function remove(folder: string): void {
  try {
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  } catch {
    // The folder belongs to another user.
  }
}
