/** What a sandbox may do, and how its process is started so that it can do no more. */
import { relative } from "node:path";
import process from "node:process";
import { IS_DENO } from "../../wire/engine.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { HAS_USER_SIGNALS, libraryPath } from "../process/user_signals.ts";
import { privateFolder } from "./private_folder.ts";

const PERMISSIONS = ["read", "write", "net", "env", "sys", "run", "ffi", "import"];

/** What a sandbox that may run programs gets of the environment, if it was not granted all of it. */
export const PROGRAMS_NEED = ["PATH", "HOME", "USER", "LANG", "LC_ALL", "TZ", "TMPDIR"];

/** Whether a permission is granted, in full or in part. */
function has(grants: string[], name: string): boolean {
  return grants.some((grant) => new RegExp(`^--allow-(all|${name})`).test(grant));
}

/** Code that is trusted has no `grants`. */
export function mayRunPrograms(grants: string[] | undefined): boolean {
  return grants === undefined || has(grants, "run");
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

export interface Confinement {
  args: string[];
  env: Record<string, string | undefined>;
  /** The permissions that the sandbox must find that it lacks. */
  withheld: string[];
  /** The C library, which the process needs for `shieldProcess` as it starts. */
  libc?: { path: string; mustRevoke: boolean };
}

/** Revoking a path also revokes every grant around it, so one that the user has made is left alone. */
function libcFor(grants: string[]): Confinement["libc"] {
  const path = libraryPath();
  const granted = grants.flatMap((grant) => /^--allow-ffi=(.*)/.exec(grant)?.[1].split(",") ?? []);
  return { path, mustRevoke: granted.every((place) => relative(place, path).startsWith("..")) };
}

export function confined(given: string[]): Confinement {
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
