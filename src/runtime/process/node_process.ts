import { type ChildProcess as Child, spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { basename } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { debug } from "../../wire/debug.ts";
import { IS_DENO } from "../../wire/engine.ts";
import { describeExit } from "../threads/heap_watch.ts";
import { runtimeArguments } from "../modules/module_resolution.ts";
import { OPEN_FILES_REMEDY } from "./open_files.ts";
import { isOutputFull, type Output, watchOutput } from "./stdio.ts";
import { flagsBeside, INHERITED_FLAGS } from "./v8_flags.ts";
import { LineBuffer } from "../threads/output_capture.ts";

export interface NodeProcessOptions<In> {
  entry: URL;
  /** The user's module, whose import map the process needs. */
  module?: string;
  /** In place of the usual arguments for the runtime, and of this process's environment. */
  sandbox?: { args: string[]; env: Record<string, string | undefined> };
  /** A command that runs the rest of its arguments, such as `ip netns exec NAME`. */
  wrapper?: readonly string[];
  env?: Record<string, string>;
  /** Flags for the engine, under Deno. Default: `INHERITED_FLAGS`, or none for a sandbox. */
  v8Flags?: string;
  /** Where it starts, if there is such a folder here. Default: where this process is. */
  cwd?: string;
  readsStdin?: boolean;
  /** Open files, which the process gets as its descriptors from `FIRST_INHERITED_FD` on. */
  inherits?: number[];
  output: Output;
  message(message: In): void;
  exited(reason: string, ending: Ending): void;
}

/** How a process ended. It has neither field if it could not start. */
export interface Ending {
  status?: number;
  signal?: string;
}

export const FIRST_INHERITED_FD = 4;

const log = debug("process");

/** Keeps glibc from returning each large buffer to the system, and faulting it in again. */
const ALLOCATOR = {
  MALLOC_MMAP_THRESHOLD_: String(2 ** 25),
  MALLOC_TRIM_THRESHOLD_: String(2 ** 27),
};

/** How long to wait for output after an exit, since a rank's own child may keep the pipes open. */
const OUTPUT_GRACE_MS = 500;

/** A process that this one has started, and with which it exchanges bytes. */
export class ChildProcess {
  /** Resolves when the process has ended and its output has been passed on. */
  readonly closed: Promise<void>;
  isAlive = true;
  private readonly child: Child;
  private isHeld = false;

  constructor(options: NodeProcessOptions<Uint8Array>) {
    const { entry, module, wrapper = [], env, readsStdin, output, sandbox } = options;
    const { v8Flags = sandbox ? "" : INHERITED_FLAGS } = options;
    const { SKEIN_INVITE: _secret, ...inherited } = sandbox?.env ?? process.env;
    const userFlags = env?.DENO_V8_FLAGS ?? inherited.DENO_V8_FLAGS;
    const runtime = [
      process.execPath,
      ...sandbox?.args ?? runtimeArguments(module),
      ...IS_DENO && v8Flags ? [`--v8-flags=${flagsBeside(v8Flags, userFlags)}`] : [],
      fileURLToPath(entry),
    ];
    const [command, ...args] = [...wrapper, ...runtime];
    const child = this.child = spawn(command, args, {
      stdio: [readsStdin ? "inherit" : "ignore", "pipe", "pipe", "ipc", ...options.inherits ?? []],
      serialization: "advanced",
      cwd: options.cwd && existsSync(options.cwd) ? options.cwd : undefined,
      env: { ...ALLOCATOR, ...inherited, ...env, DENO_NO_UPDATE_CHECK: "1" },
    });
    log("started %d: %s", child.pid, basename(entry.pathname));
    const drained = (["stdout", "stderr"] as const).map((name) =>
      new Promise<void>((resolve) => {
        const lines = new LineBuffer(output[name]);
        // A process that could not start for want of descriptors has no streams.
        if (!child[name]) return resolve();
        child[name].on("data", (bytes) => lines.write(bytes));
        child[name].on("close", () => resolve(lines.flush()));
      })
    );
    child.on("message", (bytes: Uint8Array) => options.message(bytes));
    const stopWatching = watchOutput(() => this.paceOutput());
    this.paceOutput();
    this.closed = new Promise((resolve) => {
      const end = (reason: string, ending: Ending = {}): void => {
        if (!this.isAlive) return;
        this.isAlive = false;
        stopWatching();
        this.paceOutput();
        log("%d %s", child.pid, reason);
        options.exited(reason, ending);
        // If the process died with a message unread, Deno would keep this end of its channel open.
        Object(setTimeout(() => child.connected && child.disconnect(), OUTPUT_GRACE_MS)).unref();
        const timer = setTimeout(() => {
          child.stdout?.destroy();
          child.stderr?.destroy();
          resolve();
        }, OUTPUT_GRACE_MS);
        Promise.all(drained).then(() => resolve(clearTimeout(timer)));
      };
      child.on("error", ({ message }) => {
        const remedy = /EMFILE|Too many open files/.test(message) ? `. ${OPEN_FILES_REMEDY}` : "";
        if (child.pid === undefined) end(`could not start: ${message}${remedy}`);
      });
      child.on("exit", (status, signal) => {
        if (signal) end(`was killed by ${signal}`, { signal });
        else end(describeExit(status), { status: status! });
      });
    });
  }

  post(bytes: Uint8Array): void {
    if (this.isAlive && this.child.connected) this.child.send(bytes, () => {});
  }

  /** While its output is not read, a process that prints is held up. */
  holdOutput(isHeld: boolean): void {
    this.isHeld = isHeld;
    this.paceOutput();
  }

  kill(signal = "SIGKILL"): Promise<void> {
    try {
      // `child.kill` ignores any signal after the first.
      if (this.isAlive && this.child.pid !== undefined) process.kill(this.child.pid, signal);
    } catch {
      // The process has just ended by itself.
    }
    return this.closed;
  }

  /** What a process has left in its pipes when it ends is always read, since they are then closed. */
  private paceOutput(): void {
    const isPaused = this.isAlive && (this.isHeld || isOutputFull());
    for (const stream of [this.child.stdout, this.child.stderr]) {
      if (isPaused) stream?.pause();
      else stream?.resume();
    }
  }
}

/** A supervisor's handle on one node. */
export class NodeProcess<In, Out> extends ChildProcess {
  constructor(options: NodeProcessOptions<In>) {
    super({ ...options, message: (bytes) => options.message(fromBytes(bytes) as In) });
  }

  send(message: Out): void {
    this.post(toBytes(message));
  }
}
