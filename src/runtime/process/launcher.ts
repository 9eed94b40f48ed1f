/**
 * Starts every process that Skein starts: nodes, sandboxes, ssh, reapers and the commands of tasks.
 * A child gets no descriptor but those that it is given. Modules of Node.js are asked for late, since
 * a browser loads this file too.
 */
import type { Duplex, Readable, Writable } from "node:stream";
import { within } from "../../wire/deadline.ts";
import { IS_DENO } from "../../wire/engine.ts";
import { orUndefined } from "../../wire/errors.ts";

export interface LaunchOptions {
  cwd?: string;
  /** Added to this process's environment, or to `baseEnv`. */
  env?: Record<string, string>;
  baseEnv?: Record<string, string | undefined>;
  /** Default: nothing to read. */
  stdin?: "inherit" | "pipe";
  /** Gives it this process's standard output and error, so that there is nothing to `read`. */
  sharesOutput?: boolean;
  /** Its descriptors from 3 on: open files, or `"pipe"` for its `socket`. */
  descriptors?: (number | "pipe")[];
  /** Makes it the leader of a process group, which no terminal signals and which `kill` ends whole. */
  hasOwnGroup?: boolean;
}

/** How a process has ended. */
export interface Ending {
  status?: number;
  signal?: string;
}

type Streams<T> = Record<"stdout" | "stderr", T>;

interface Started extends Streams<AsyncIterable<Uint8Array> | never[]> {
  pid?: number;
  stdin?: Writable;
  socket?: Duplex;
  /** Rejects if the program could not be started. */
  exited: Promise<Ending>;
}

export interface Launched extends Started {
  /** Does nothing once the process has ended. */
  kill(signal?: string): void;
  /**
   * Passes the output on, and waits whenever a taker does. Resolves at its end, or soon after the
   * exit, since a child of the process may hold the streams open.
   */
  read(takers: Streams<(bytes: Uint8Array) => unknown>): Promise<void>;
}

export const OUTPUT_GRACE_MS = 500;

/** Becomes the leader of a new group, and then the program that it is given. */
const SETSID = "/usr/bin/setsid";
let hasSetsid: boolean | undefined;
/** The programs that have been started before. */
const startable = new Set<string>();
const MAX_STARTABLE = 100;

export function launch([program, ...args]: string[], options: LaunchOptions): Launched {
  const { stdin, sharesOutput, descriptors, baseEnv, hasOwnGroup } = options;
  // Deno's own API can do less than that of Node.js, and costs half as much.
  const isPlain = IS_DENO && (stdin ?? sharesOutput ?? descriptors ?? baseEnv) === undefined;
  const started = (isPlain ? startWithDeno : startWithNode)(program, args, options);
  const { pid, stdout, stderr } = started;
  let isRunning = pid !== undefined;
  const exited = started.exited.finally(() => isRunning = false);
  return {
    ...started,
    exited,
    // A process that has only just started may not lead its group yet.
    kill: (signal) =>
      isRunning && (signalProcess(pid!, signal, hasOwnGroup) || signalProcess(pid!, signal)),
    async read(takers): Promise<void> {
      const reading = Promise.allSettled((["stdout", "stderr"] as const).map(async (name) => {
        for await (const bytes of started[name]) await takers[name](bytes);
      }));
      await exited.catch(() => {});
      await within(OUTPUT_GRACE_MS, reading);
      for (const stream of [stdout, stderr]) (stream as Partial<Readable>)?.destroy?.();
    },
  };
}

/** Returns whether the process, or any member of its group, was still there. Windows has no groups. */
export function signalProcess(
  pid: number,
  signal: string | 0 = "SIGKILL",
  isGroup = false,
): boolean {
  const { process } = globalThis;
  try {
    // A child's own `kill` would ignore any signal after the first.
    return process.kill(isGroup && process.platform !== "win32" ? -pid : pid, signal);
  } catch {
    return false;
  }
}

/** If such a program led a group already, it would fork, and its exit status would be lost. */
export function makesOwnGroup(program: string | URL): boolean {
  return /(^|\/)setsid$/.test(String(program));
}

function startWithDeno(program: string, args: string[], options: LaunchOptions): Started {
  const { cwd, env } = options;
  const needsGroup = options.hasOwnGroup && !makesOwnGroup(program);
  const shared = { cwd, env, stdin: "null", stdout: "piped", stderr: "piped" } as const;
  // Deno can give a child a group only by forking this whole process, which costs as much as five short
  // commands. SETSID is far quicker, but hides why a program cannot start, so it gets only known ones.
  const command = needsGroup && startable.has(program)
    ? new Deno.Command(SETSID, { ...shared, args: [program, ...args] })
    : new Deno.Command(program, { ...shared, args, detached: needsGroup });
  const child = command.spawn();
  if (needsGroup && startable.size < MAX_STARTABLE && (hasSetsid ??= findSetsid())) {
    startable.add(program);
  }
  const exited = child.status.then(({ code, signal }) => signal ? { signal } : { status: code });
  return { pid: child.pid, stdout: child.stdout, stderr: child.stderr, exited };
}

/** It is run, since a sandbox may not look for it, and may be allowed only some programs. */
function findSetsid(): boolean {
  const probe = new Deno.Command(SETSID, { args: ["true"] });
  return orUndefined(() => probe.outputSync().success) ?? false;
}

function startWithNode(program: string, args: string[], options: LaunchOptions): Started {
  const { process } = globalThis;
  const { cwd, env, baseEnv = process.env, stdin = "ignore", descriptors = [] } = options;
  const output = options.sharesOutput ? "inherit" : "pipe";
  const child = process.getBuiltinModule("node:child_process").spawn(program, args, {
    cwd,
    env: { ...baseEnv, ...env },
    stdio: [stdin, output, output, ...descriptors],
    detached: options.hasOwnGroup && !makesOwnGroup(program),
  });
  const exited = new Promise<Ending>((resolve, reject) => {
    child.on("error", reject);
    child.on("exit", (status, signal) => resolve(signal ? { signal } : { status: status! }));
  });
  return {
    pid: child.pid,
    stdin: child.stdin?.on("error", () => {}),
    stdout: child.stdout ?? [],
    stderr: child.stderr ?? [],
    // A process that could not start for want of descriptors has no streams.
    socket: child.stdio?.[3] as Duplex | undefined,
    exited,
  };
}
