/** Starts sandboxes as processes, which can be denied every permission and killed at any moment. */
import { Buffer } from "node:buffer";
import process from "node:process";
import { IS_DENO } from "../../wire/engine.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { ChildProcess, FIRST_INHERITED_FD } from "../process/node_process.ts";
import { ownFile } from "../process/entry_points.ts";
import { STANDARD_OUTPUT } from "../process/stdio.ts";
import type { Extent } from "../storage/storage.ts";
import { tagged } from "../threads/output_capture.ts";
import { THREAD_HEAP_MB } from "../threads/thread_host.ts";
import type { StartSandbox } from "./sandbox_host.ts";
import { privateFolder } from "./private_folder.ts";

export type SandboxConfig =
  /**
   * Trusted code, which has all permissions: the starter's own `module`, or what the starter
   * shipped to a host that it launched. `entry` is the sandbox's entry point.
   */
  | { module?: string; entry: string }
  /** Shipped code. `runtime` is the entry point as one file, and `grants` are Deno's `--allow-…` flags. */
  | { runtime: string; grants: string[] };

const PERMISSIONS = ["read", "write", "net", "env", "sys", "run", "ffi", "import"];

/** The permissions that were not granted in full. */
function withheld(grants: string[]): string[] {
  if (grants.includes("--allow-all")) return [];
  return PERMISSIONS.filter((name) => !grants.includes(`--allow-${name}`));
}

/** The permissions of Node.js do not cover the network, and it does not offer them as a sandbox. */
export function checkSandbox(grants: string[]): void {
  if (IS_DENO || grants.includes("--allow-all")) return;
  throw new JobFailedError(
    "Node.js cannot keep the job's code in a sandbox. Join under Deno, or give --allow-all if you trust the job with all of this host",
    2,
  );
}

function confined(grants: string[]): { args: string[]; env: Record<string, string | undefined> } {
  checkSandbox(grants);
  if (!IS_DENO) return { args: [], env: process.env };
  const has = (name: string): boolean =>
    grants.some((grant) => new RegExp(`^--allow-(all|${name})`).test(grant));
  // Deno's `spawn` gives a child all permissions if its arguments mention none.
  const denied = PERMISSIONS.filter((name) => !has(name) && name !== "read");
  // In a list of paths, a comma is written twice.
  const ownFiles = `--allow-read=${privateFolder("files").replaceAll(",", ",,")}`;
  // Deno lets code import packages, and from some hosts, without any permission.
  const imports = ["--no-npm", "--node-modules-dir=none", ...has("import") ? [] : ["--no-remote"]];
  // Without any permission, code can write to Deno's folder through `caches`.
  const DENO_DIR = privateFolder("deno");
  return {
    args: [
      "run",
      "--quiet",
      "--no-prompt",
      "--no-config",
      "--no-lock",
      ...imports,
      ...grants,
      ...withheld(grants).includes("read") ? [ownFiles] : [],
      ...denied.map((name) => `--deny-${name}`),
    ],
    // A thread's `process.env` is a copy that needs no permission, so there must be nothing in it.
    env: { ...has("env") ? process.env : { DENO_NO_PACKAGE_JSON: "1" }, DENO_DIR },
  };
}

/** Parts of an open file, which a sandbox is posted by name before anything else. */
export interface SandboxBlobs {
  fd: number;
  extents: [name: string, Extent][];
}

export function sandboxProcesses<Setup>(
  sandbox: SandboxConfig,
  blobsOf?: (setup: Setup) => SandboxBlobs,
): StartSandbox<Setup> {
  const isTrusted = "entry" in sandbox;
  const url = isTrusted
    ? sandbox.entry
    : `data:text/javascript;base64,${Buffer.from(sandbox.runtime).toString("base64")}`;
  return (events, setup, prefix = "") => {
    const blobs = blobsOf?.(setup);
    const child = new ChildProcess({
      entry: ownFile("sandbox_process"),
      ...isTrusted ? { module: sandbox.module } : { sandbox: confined(sandbox.grants) },
      inherits: blobs && [blobs.fd],
      output: {
        stdout: (lines) => STANDARD_OUTPUT.stdout(tagged(lines, prefix)),
        stderr: (lines) => STANDARD_OUTPUT.stderr(tagged(lines, prefix)),
      },
      message: events.message,
      exited: (reason) => events.ended(`its process ${reason}`),
    });
    const start = JSON.stringify({
      url,
      blobs: blobs && { fd: FIRST_INHERITED_FD, extents: blobs.extents },
      heapMb: THREAD_HEAP_MB,
      withheld: isTrusted ? [] : withheld(sandbox.grants),
    });
    child.post(new TextEncoder().encode(start));
    return child;
  };
}
