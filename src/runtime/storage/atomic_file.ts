/** Replaces a file so that a reader, even after a crash, finds it whole or as it was before. */
import {
  closeSync,
  copyFileSync,
  existsSync,
  fsyncSync,
  linkSync,
  openSync,
  promises,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";

export interface AtomicOptions {
  /** In the temporary file's name, `PATH.TAG.tmp`. It must differ between writers. Default: random. */
  tag?: number;
  mode?: number;
  /** Whether the file must also survive a loss of power. */
  isDurable?: boolean;
}

const WRITE_BYTES = 4 * 2 ** 20;
/** How Windows and some mounts refuse to open or to sync a folder. */
const NO_FOLDER_SYNC = ["EINVAL", "EPERM", "EACCES", "EISDIR", "ENOTSUP", "ENOSYS", "EBADF"];

type Contents = Iterable<Uint8Array | string>;

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? "";

/** A process id would not do as a tag, since hosts and containers that share a folder repeat them. */
export function randomTag(): number {
  return crypto.getRandomValues(new Uint32Array(1))[0];
}

export function replaceFileSync(
  path: string,
  contents: Contents,
  options: AtomicOptions = {},
): void {
  const { tag = randomTag(), mode, isDurable } = options;
  const temporary = `${path}.${tag}.tmp`;
  const write = (fd: number, contents: Contents): void => {
    try {
      for (const content of contents) writeFileSync(fd, content);
      if (isDurable) fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
  };
  try {
    write(openSync(temporary, "w", mode), contents);
    renameSync(temporary, path);
  } catch (error) {
    if (codeOf(error) !== "EBUSY") throw error;
    // The file is a mount of its own, as after `docker -v FILE:FILE`. It can only be written over.
    copyFileSync(temporary, path);
    write(openSync(path, "r+"), []);
  } finally {
    rmSync(temporary, { force: true });
  }
  try {
    // The new name is on disk only once the folder is.
    if (isDurable) write(openSync(dirname(path), "r"), []);
  } catch (error) {
    if (!NO_FOLDER_SYNC.includes(codeOf(error))) throw error;
  }
}

/** For files in Skein's own folders. A slow disk cannot hold up a thread that must answer heartbeats. */
export async function replaceFile(
  path: string,
  contents: readonly Uint8Array[] | ((file: promises.FileHandle) => Promise<void>),
  { tag = randomTag(), mode, isDurable }: AtomicOptions = {},
): Promise<void> {
  const temporary = `${path}.${tag}.tmp`;
  try {
    await using file = await promises.open(temporary, "w", mode);
    if (typeof contents === "function") await contents(file);
    else for (const content of contents) await writeAll(file, content);
    if (isDurable) await file.sync();
    await promises.rename(temporary, path);
  } catch (error) {
    await promises.rm(temporary, { force: true });
    throw error;
  }
  if (!isDurable) return;
  try {
    await using folder = await promises.open(dirname(path), "r");
    await folder.sync();
  } catch (error) {
    if (!NO_FOLDER_SYNC.includes(codeOf(error))) throw error;
  }
}

/** Writes at `offset`, or else where the last write has ended. */
export async function writeAll(
  file: promises.FileHandle,
  bytes: Uint8Array,
  offset?: number,
): Promise<void> {
  for (let at = 0; at < bytes.length;) {
    const piece = bytes.subarray(at, at + WRITE_BYTES);
    at += (await file.write(piece, 0, piece.length, offset === undefined ? null : offset + at))
      .bytesWritten;
  }
}

/** Resolves once the disk has taken a write. Await it before a call that blocks, as taking a lock does. */
export function awaitDisk(path: string): Promise<void> {
  return promises.utimes(path, new Date(), new Date()).catch(() => {});
}

/** Makes a file whole or not at all. Returns false if one is there, even from a race with this call. */
export function createFileSync(path: string, contents: Contents, mode: number): boolean {
  const temporary = `${path}.${randomTag()}.tmp`;
  try {
    const fd = openSync(temporary, "w", mode);
    try {
      for (const content of contents) writeFileSync(fd, content);
    } finally {
      closeSync(fd);
    }
    try {
      linkSync(temporary, path);
    } catch {
      if (existsSync(path)) return false;
      // This file system has no hard links.
      renameSync(temporary, path);
    }
    return true;
  } finally {
    rmSync(temporary, { force: true });
  }
}
