/** Replaces a file so that a reader, even after a crash, finds it whole or as it was before. */
import {
  closeSync,
  fsync,
  fsyncSync,
  openSync,
  promises,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import process from "node:process";

export interface AtomicOptions {
  /** In the temporary file's name, `PATH.TAG.tmp`. It must differ between writers. Default: the pid. */
  tag?: number;
  mode?: number;
  /** Whether the file must also survive a loss of power. */
  isDurable?: boolean;
}

const WRITE_BYTES = 4 * 2 ** 20;

type Contents = Iterable<Uint8Array | string>;

/**
 * The steps that the blocking and the asynchronous function below share. Yields each descriptor
 * that must be synced before the next step.
 */
function* steps(path: string, contents: Contents, options: AtomicOptions): Generator<number> {
  const { tag = process.pid, mode, isDurable } = options;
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
  } finally {
    rmSync(temporary, { force: true });
  }
  // The new name is on disk only once the folder is.
  if (isDurable) yield* writeAndSync(openSync(dirname(path), "r"), []);
}

export function replaceFileSync(
  path: string,
  contents: Contents,
  options: AtomicOptions = {},
): void {
  for (const fd of steps(path, contents, options)) fsyncSync(fd);
}

/** Lets the thread go on while it waits for the disk. */
export async function replaceFile(
  path: string,
  contents: Contents,
  options: AtomicOptions,
): Promise<void> {
  for (const fd of steps(path, contents, options)) await syncFile(fd);
}

/**
 * Replaces a file durably. All of the I/O is asynchronous, so that a slow disk cannot hold up a
 * thread that must answer heartbeats.
 */
export async function replaceLargeFile(
  path: string,
  contents: readonly Uint8Array[],
  { tag = process.pid, mode }: Omit<AtomicOptions, "isDurable">,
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
  await using folder = await promises.open(dirname(path), "r");
  await folder.sync();
}

export function syncFile(fd: number): Promise<void> {
  return new Promise((resolve, reject) => fsync(fd, (error) => error ? reject(error) : resolve()));
}
