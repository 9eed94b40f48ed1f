/** A compiled program's folder and standard input, on the host that supervises it. */
import { read, realpathSync } from "node:fs";
import process from "node:process";
import { isatty } from "node:tty";
import { promisify } from "node:util";
import type { FileAccess } from "../../wasm/wasi/file_access.ts";
import type { FileAnswer } from "../../wasm/wasi/file_requests.ts";
import type { Quota } from "../../wasm/wasi/file_server.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { InputSource } from "./kept_input.ts";

const INPUT_RETRY_MS = 20;

/** What a program may use beside its own folder. */
export interface FolderGrants {
  allowRead?: readonly string[];
  allowWrite?: readonly string[];
}

function presentAccess({ allowRead = [], allowWrite = [] }: FolderGrants): FileAccess {
  try {
    const real = (path: string): string => realpathSync(path);
    const root = real(process.cwd());
    const name = root.startsWith("/") ? root : "/skein/job";
    return { root, name, readable: allowRead.map(real), writable: allowWrite.map(real) };
  } catch (error) {
    throw new JobFailedError(`Cannot give the program its files: ${messageOf(error)}`, 2);
  }
}

export interface ProgramFolder {
  access: FileAccess;
  input: InputSource;
  quota: Quota;
  /** Whether snapshots hold a copy of the program's changes, as on a cluster. */
  isCopied: boolean;
}

/** This process's present folder and standard input. */
export function presentFolder(grants: FolderGrants): ProgramFolder {
  const input = { read: readStandardInput, isInteractive: isatty(0) };
  return { access: presentAccess(grants), input, quota: { freeBytes: Infinity }, isCopied: false };
}

async function readStandardInput(length: number): Promise<FileAnswer> {
  const bytes = new Uint8Array(length);
  while (true) {
    try {
      const { bytesRead } = await promisify(read)(0, bytes, 0, length, null);
      return { bytes: bytes.subarray(0, bytesRead) };
    } catch (error) {
      // Whoever shares the pipe may have made it non-blocking.
      const { code } = error as NodeJS.ErrnoException;
      if (code !== "EAGAIN") return { error: code ?? "EIO" };
      await new Promise((resolve) => setTimeout(resolve, INPUT_RETRY_MS));
    }
  }
}
