/** Starts sandboxes as processes, which can be denied every permission and killed at any moment. */
import { Buffer } from "node:buffer";
import { relative } from "node:path";
import process from "node:process";
import { IS_DENO } from "../../wire/engine.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { ChildProcess, FIRST_INHERITED_FD } from "../process/node_process.ts";
import { ownFile } from "../process/entry_points.ts";
import { type Output, STANDARD_OUTPUT } from "../process/stdio.ts";
import { HAS_USER_SIGNALS, libraryPath } from "../process/user_signals.ts";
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

/** What a sandbox that may run programs gets of the environment, if it was not granted all of it. */
const PROGRAMS_NEED = ["PATH", "HOME", "USER", "LANG", "LC_ALL", "TZ", "TMPDIR"];

/** Whether a permission is granted, in full or in part. */
function has(grants: string[], name: string): boolean {
  return grants.some((grant) => new RegExp(`^--allow-(all|${name})`).test(grant));
}

export function mayRunPrograms(sandbox: SandboxConfig): boolean {
  return "entry" in sandbox || has(sandbox.grants, "run");
}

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

interface Confinement {
  args: string[];
  env: Record<string, string | undefined>;
  /** The permissions that the sandbox must find that it lacks. */
  withheld: string[];
  /** The C library, which the process needs in order to take over SIGUSR1 as it starts. */
  libc?: { path: string; mustRevoke: boolean };
}

/** Revoking a path also revokes every grant around it, so one that the user has made is left alone. */
function libcFor(grants: string[]): Confinement["libc"] {
  const path = libraryPath();
  const granted = grants.flatMap((grant) => /^--allow-ffi=(.*)/.exec(grant)?.[1].split(",") ?? []);
  return { path, mustRevoke: granted.every((place) => relative(place, path).startsWith("..")) };
}

function confined(given: string[]): Confinement {
  checkSandbox(given);
  if (!IS_DENO) return { args: ["--disable-sigusr1"], env: process.env, withheld: [] };
  // In a list of paths, a comma is written twice.
  const own = (name: string, part: "files" | "scratch"): string[] =>
    withheld(given).includes(name)
      ? [`--allow-${name}=${privateFolder(part).replaceAll(",", ",,")}`]
      : [];
  const mayRun = has(given, "run");
  const libc = HAS_USER_SIGNALS && withheld(given).includes("ffi") ? libcFor(given) : undefined;
  const grants = [...given, ...own("read", "files")];
  if (libc?.mustRevoke) grants.push(`--allow-ffi=${libc.path}`);
  // Programs need a folder to run in, and starting one reads the environment.
  if (mayRun) grants.push(...own("read", "scratch"), ...own("write", "scratch"));
  if (mayRun && !has(given, "env")) grants.push("--allow-env");
  const needed = Object.fromEntries(
    mayRun ? PROGRAMS_NEED.map((name) => [name, process.env[name]]) : [],
  );
  // Deno's `spawn` gives a child all permissions if its arguments mention none.
  const denied = PERMISSIONS.filter((name) => !has(grants, name));
  // Deno lets code import packages, and from some hosts, without any permission.
  const imports = [
    "--no-npm",
    "--node-modules-dir=none",
    ...has(grants, "import") ? [] : ["--no-remote"],
  ];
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
      ...denied.map((name) => `--deny-${name}`),
    ],
    // A thread's `process.env` is a copy that needs no permission, so it must hold no secret.
    env: {
      ...has(given, "env") ? process.env : { ...needed, DENO_NO_PACKAGE_JSON: "1" },
      DENO_DIR,
    },
    withheld: withheld(grants),
    libc,
  };
}

/** Parts of an open file, which a sandbox is posted by name before anything else. */
export interface SandboxBlobs {
  fd: number;
  extents: [name: string, Extent][];
}

/** What a pool's sandboxes have beyond a rank's. */
export interface SandboxExtras {
  blobs: SandboxBlobs;
  /** Whether the sandbox is also posted the memory of a `WatchedBuffer`, as `watched`. */
  isWatched: boolean;
  env: Record<string, string>;
  output: Output;
}

export function sandboxProcesses<Setup>(
  sandbox: SandboxConfig,
  extrasOf?: (setup: Setup) => SandboxExtras,
): StartSandbox<Setup> {
  const isTrusted = "entry" in sandbox;
  const url = isTrusted
    ? sandbox.entry
    : `data:text/javascript;base64,${Buffer.from(sandbox.runtime).toString("base64")}`;
  return (events, setup, prefix = "") => {
    const { blobs, isWatched, env, output = STANDARD_OUTPUT } = extrasOf?.(setup) ?? {};
    const confinement = isTrusted ? undefined : confined(sandbox.grants);
    const child = new ChildProcess({
      entry: ownFile("sandbox_process"),
      ...isTrusted ? { module: sandbox.module } : { sandbox: confinement },
      env,
      inherits: blobs && [blobs.fd],
      output: {
        stdout: (lines) => output.stdout(tagged(lines, prefix)),
        stderr: (lines) => output.stderr(tagged(lines, prefix)),
      },
      message: (bytes) => Array.isArray(bytes) ? events.stalled(bytes[0]) : events.message(bytes),
      exited: (reason) => events.ended(`its process ${reason}`),
    });
    const start = JSON.stringify({
      url,
      blobs: blobs && { fd: FIRST_INHERITED_FD, extents: blobs.extents },
      heapMb: THREAD_HEAP_MB,
      isWatched,
      withheld: confinement?.withheld ?? [],
      libc: confinement?.libc,
    });
    child.post(new TextEncoder().encode(start));
    return child;
  };
}
