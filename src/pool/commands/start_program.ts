/** Starts a user's program, and says why it has not started or has ended. */
import {
  type Ending,
  launch,
  type Launched,
  type LaunchOptions,
} from "../../runtime/process/launcher.ts";
import { concat, NO_BYTES } from "../../wire/bytes.ts";
import { messageOf, orUndefined, show } from "../../wire/errors.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { LIKELY_OUT_OF_MEMORY } from "../resources/fit.ts";
import { HostLacks } from "../thrown.ts";
import { locate } from "./locate.ts";

// This file is also bundled for browsers, which never load it, and so it cannot import this.
const fs = globalThis.process?.getBuiltinModule("node:fs");

/** A try of a command has failed. It has no stack, since the cause is not in JavaScript. */
export class CommandError extends Error {
  override name = "CommandError";
  override stack = "";
}

/** A signal to all of a service or a Slurm step reaches a program just before its worker hears of it. */
export const SIGNAL_RACE_MS = 1000;
/** A program that has just been written is busy while another thread's new child holds it open. */
const BUSY_TRIES = 20;
/** How much of the end of its standard error a failure shows. */
export const TAIL_BYTES = 2000;
/** The status with which a shell reports that its command has died of SIGKILL. */
const KILLED_STATUS = 137;

export function pause(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** The program gets a process group of its own. */
export async function startProgram(
  [name, ...args]: string[],
  options: LaunchOptions & { cwd: string },
): Promise<Launched> {
  const path = locate(name, options.cwd);
  const env = { ...options.env, PWD: options.cwd };
  for (let tries = 1;; tries++) {
    try {
      const child = launch([path, ...args], { ...options, env, hasOwnGroup: true });
      if (child.pid === undefined) await child.exited;
      return child;
    } catch (error) {
      if (path.startsWith(options.cwd) && /Requires run access/.test(messageOf(error))) {
        throw new HostLacks(
          `it needs to run ${
            show(name)
          }, which is shipped, and which only a plain --allow-run grants`,
        );
      }
      if (!/Text file busy|ETXTBSY/.test(messageOf(error)) || tries === BUSY_TRIES) {
        const cause = whyNotStarted(path, args, error);
        throw cause === undefined ? error : new CommandError(`Cannot start ${name}: ${cause}`);
      }
      await pause(tries);
    }
  }
}

function whyNotStarted(path: string, args: string[], error: unknown): string | undefined {
  const { code, name } = error as NodeJS.ErrnoException;
  const text = `${code} ${name} ${messageOf(error)}`;
  if (args.some((word) => word.includes("\0"))) return "an argument has a zero byte in it";
  if (/E2BIG|Argument list too long/.test(text)) {
    return "its arguments are longer than the system allows. Pass long values in a file";
  }
  if (!/ENOENT|NotFound|EACCES|PermissionDenied|ENOEXEC|Exec format/.test(text)) return undefined;
  if (orUndefined(() => fs.statSync(path).isDirectory())) return "it is a folder";
  const isMissing = /ENOENT|NotFound/.test(text);
  const isRefused = /EACCES|PermissionDenied/.test(text);
  const start = startOf(path);
  const interpreter = /^#![ \t]*([^ \t\r\n]+)/.exec(start ?? "")?.[1];
  if (isRefused) {
    const isBad = interpreter && orUndefined(() => (fs.statSync(interpreter).mode & 0o111) === 0);
    return isBad
      ? `its interpreter ${show(interpreter)} is not executable`
      : "it is not executable";
  }
  if (start === undefined) return isMissing ? "there is no such program" : WRONG_SYSTEM;
  if (isMissing && interpreter !== undefined) {
    return flawOfScript(path) ?? `its first line names ${show(interpreter)}, which this host lacks`;
  }
  return flawOfScript(path) ?? WRONG_SYSTEM;
}

const WRONG_SYSTEM = "it is built for another processor or system. Compile it on this one";

/** The first bytes of a file, each as one character. A sandbox can read only the files that were shipped. */
function startOf(path: string): string | undefined {
  return orUndefined(() => {
    const bytes = new Uint8Array(256);
    const fd = fs.openSync(path, "r");
    try {
      return String.fromCharCode(...bytes.subarray(0, fs.readSync(fd, bytes)));
    } finally {
      fs.closeSync(fd);
    }
  });
}

/** What is wrong with a program's first bytes. Some such programs start, and fail in `env` or in a shell. */
export function flawOfScript(path: string): string | undefined {
  const start = startOf(path) ?? "";
  if (/^#![^\n]*\r\n/.test(start)) {
    return "its #! line ends in a carriage return, as on Windows. Save it with Unix line ends (LF)";
  }
  if (start.startsWith("\xef\xbb\xbf#!")) {
    return "it has a byte-order mark before its #! line. Save it as UTF-8 without one";
  }
  return undefined;
}

/** The same for a compiled program that the system has handed to a shell, for want of anything better. */
export function flawOfProgram(path: string, { status }: Ending): string | undefined {
  const isCompiled = startOf(path)?.includes("\0");
  const mayBeShell = status === 2 || status === 126 || status === 127;
  return flawOfScript(path) ??
    (isCompiled && mayBeShell && !isNative(path) ? WRONG_SYSTEM : undefined);
}

/** An ELF file names its processor at byte 18. Other systems' programs are not looked into. */
function isNative(path: string): boolean {
  const { platform, arch } = globalThis.process;
  const machine = ({ x64: 62, arm64: 183 } as Record<string, number>)[arch];
  const start = startOf(path)!;
  if (platform !== "linux" || machine === undefined) return true;
  // 3 is the 32-bit x86, which a 64-bit one runs too.
  return start.startsWith("\x7fELF") && [machine, 3].includes(start.charCodeAt(18));
}

/** How a program has ended, as the rest of a sentence about it. */
export async function describeEnding(
  { status, signal }: Ending,
  children: TaskChildren | undefined,
): Promise<string> {
  if (signal === "SIGKILL" || status === KILLED_STATUS) {
    const what = signal
      ? "was killed by SIGKILL"
      : `exited with status ${status}, as after SIGKILL`;
    return await children?.causeOfKill() ?? `${what}, ${LIKELY_OUT_OF_MEMORY}`;
  }
  if (/^SIG(INT|TERM|USR[12])$/.test(signal ?? "")) await pause(SIGNAL_RACE_MS);
  return signal ? `was killed by ${signal}` : `exited with status ${status}`;
}

/** Passes a program's standard error on as it comes, and keeps its end for a failure's message. */
export class ErrorTail {
  /** Resolves once no process holds the stream open. */
  readonly closed: Promise<void>;
  private tail: Uint8Array = NO_BYTES;

  constructor(stream: Launched["stderr"]) {
    this.closed = this.read(stream);
  }

  get text(): string {
    return new TextDecoder().decode(this.tail).trim();
  }

  get quoted(): string {
    return quotedErrors(this.tail);
  }

  private async read(stream: Launched["stderr"]): Promise<void> {
    for await (const bytes of stream) {
      this.tail = concat([this.tail, bytes]).subarray(-TAIL_BYTES);
      globalThis.process.stderr.write(bytes);
    }
  }
}

/** The end of a failure's message. */
export function quotedErrors(tail: Uint8Array): string {
  const text = new TextDecoder().decode(tail).trim();
  return text && `. Its standard error ends with:\n${text}`;
}
