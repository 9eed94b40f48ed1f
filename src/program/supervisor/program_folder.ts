/** Serves a compiled program's folder and standard input to its ranks, on whichever hosts they are. */
import { read, realpathSync } from "node:fs";
import { hostname } from "node:os";
import process from "node:process";
import { isatty } from "node:tty";
import { promisify } from "node:util";
import type { Host } from "../../runtime/hosts/host.ts";
import type { FileAccess } from "../../wasm/wasi/file_access.ts";
import { type FileAnswer, isFileRequest } from "../../wasm/wasi/file_requests.ts";
import { FileServer, type Quota } from "../../wasm/wasi/file_server.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { CompiledSetup } from "../rank/compiled_on_thread.ts";

const INPUT_RETRY_MS = 20;

/** What a program may use beside its own folder. */
export interface FolderGrants {
  allowRead?: readonly string[];
  allowWrite?: readonly string[];
}

/** Access to this process's present folder. */
export function presentAccess({ allowRead = [], allowWrite = [] }: FolderGrants): FileAccess {
  try {
    const real = (path: string): string => realpathSync(path);
    const root = real(process.cwd());
    const name = root.startsWith("/") ? root : "/skein/job";
    return { root, name, readable: allowRead.map(real), writable: allowWrite.map(real) };
  } catch (error) {
    throw new JobFailedError(`Cannot give the program its files: ${messageOf(error)}`, 2);
  }
}

export class ProgramFolder {
  private readonly servers = new Map<ActorId, FileServer>();

  constructor(
    private readonly access: FileAccess,
    private readonly readInput: (length: number) => Promise<FileAnswer> = readStandardInput,
    private readonly quota?: Quota,
  ) {}

  /** Ranks on this host use its files themselves. */
  setupFor({ name, isRemote }: Host): CompiledSetup {
    const hostName = isRemote ? name : hostname();
    const access = isRemote ? undefined : this.access;
    const isInteractive = this.readInput === readStandardInput && isatty(0);
    return { folder: this.access.name, hostName, access, isInteractive };
  }

  async serve(actor: ActorId, request: unknown): Promise<FileAnswer> {
    if (!isFileRequest(request)) return { error: "EINVAL" };
    if (request.type === "input") return await this.readInput(request.length);
    if (!this.servers.has(actor)) {
      this.servers.set(actor, new FileServer(this.access, this.quota));
    }
    return this.servers.get(actor)!.serve(request);
  }

  close(): void {
    for (const server of this.servers.values()) server.close();
  }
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
