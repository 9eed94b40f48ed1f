/** Replaces a file so that a reader, even after a crash, finds it whole or as it was before. */
import {
  closeSync,
  copyFileSync,
  existsSync,
  fsync,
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

/**
 * The steps that the blocking and the asynchronous function below share. Yields each descriptor
 * that must be synced before the next step, and is thrown the error if that fails.
 */
function* steps(path: string, contents: Contents, options: AtomicOptions): Generator<number> {
  const { tag = randomTag(), mode, isDurable } = options;
  const temporary = `${path}.${tag}.tmp`;
  function* writeAndSync(fd: number, contents: Contents): Generator<number> {
    try {
      for (const content of contents) writeFileSync(fd, content);
      if (isDurable) yield fd;
    } finally {
      closeSync(fd);
    }
  }
  try {
    yield* writeAndSync(openSync(temporary, "w", mode), contents);
    renameSync(temporary, path);
  } catch (error) {
    if (codeOf(error) !== "EBUSY") throw error;
    // The file is a mount of its own, as after `docker -v FILE:FILE`. It can only be written over.
    copyFileSync(temporary, path);
    yield* writeAndSync(openSync(path, "r+"), []);
  } finally {
    rmSync(temporary, { force: true });
  }
  try {
    // The new name is on disk only once the folder is.
    if (isDurable) yield* writeAndSync(openSync(dirname(path), "r"), []);
  } catch (error) {
    if (!NO_FOLDER_SYNC.includes(codeOf(error))) throw error;
  }
}

export function replaceFileSync(
  path: string,
  contents: Contents,
  options: AtomicOptions = {},
): void {
  const work = steps(path, contents, options);
  for (let step = work.next(); !step.done;) {
    const error = errorOfSync(step.value);
    step = error ? work.throw(error) : work.next();
  }
}

/** Lets the thread go on while it waits for the disk. */
export async function replaceFile(
  path: string,
  contents: Contents,
  options: AtomicOptions,
): Promise<void> {
  const work = steps(path, contents, options);
  for (let step = work.next(); !step.done;) {
    step = await syncFile(step.value).then(() => work.next(), (error) => work.throw(error));
  }
}

/**
 * Replaces a file durably. All of the I/O is asynchronous, so that a slow disk cannot hold up a
 * thread that must answer heartbeats.
 */
export async function replaceLargeFile(
  path: string,
  contents: readonly Uint8Array[],
  { tag = randomTag(), mode }: Omit<AtomicOptions, "isDurable">,
): Promise<void> {
  const temporary = `${path}.${tag}.tmp`;
  try {
    await using file = await promises.open(temporary, "w", mode);
    for (const content of contents) {
      for (let at = 0; at < content.length;) {
        at += (await file.write(content.subarray(at, at + WRITE_BYTES))).bytesWritten;
      }
    }
    await file.sync();
    await promises.rename(temporary, path);
  } finally {
    await promises.rm(temporary, { force: true });
  }
  try {
    await using folder = await promises.open(dirname(path), "r");
    await folder.sync();
  } catch (error) {
    if (!NO_FOLDER_SYNC.includes(codeOf(error))) throw error;
  }
}

/** Makes a file whole or not at all. Returns false if one is there, even from a race with this call. */
export function createFileSync(path: string, bytes: Uint8Array, mode: number): boolean {
  const temporary = `${path}.${randomTag()}.tmp`;
  try {
    writeFileSync(temporary, bytes, { mode });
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

export function syncFile(fd: number): Promise<void> {
  return new Promise((resolve, reject) => fsync(fd, (error) => error ? reject(error) : resolve()));
}

function errorOfSync(fd: number): unknown {
  try {
    fsyncSync(fd);
    return undefined;
  } catch (error) {
    return error;
  }
}
