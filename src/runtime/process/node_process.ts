import { existsSync } from "node:fs";
import { basename } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { fromBytes, toPieces } from "../../wire/codec.ts";
import { within } from "../../wire/deadline.ts";
import { debug } from "../../wire/debug.ts";
import { IS_DENO } from "../../wire/engine.ts";
import { messageOf } from "../../wire/errors.ts";
import { runtimeArguments } from "../modules/module_resolution.ts";
import { describeExit } from "../threads/heap_watch.ts";
import { LineBuffer } from "../threads/output_capture.ts";
import { type Ending, launch, type Launched, OUTPUT_GRACE_MS } from "./launcher.ts";
import { OPEN_FILES_REMEDY } from "./open_files.ts";
import { RecordSocket } from "./record_socket.ts";
import { isOutputFull, type Output, watchOutput } from "./stdio.ts";
import { COMPILED_FLAG, flagsBeside, INHERITED_FLAGS } from "./v8_flags.ts";

export interface ProcessOptions<In = Uint8Array> {
  entry: URL;
  /** The user's module, whose import map the process needs. */
  module?: string;
  /** In place of the usual arguments for the runtime, and of this process's environment. */
  sandbox?: { args: string[]; env: Record<string, string | undefined> };
  /** A command that runs the rest of its arguments, such as `ip netns exec NAME`. */
  wrapper?: readonly string[];
  env?: Record<string, string>;
  /** Flags for the engine, under Deno. Default: `INHERITED_FLAGS`. */
  v8Flags?: string;
  /** Whether it will run a compiled program. */
  isCompiled?: boolean;
  /** Where it starts, if there is such a folder here. Default: where this process is. */
  cwd?: string;
  readsStdin?: boolean;
  /** Open files, which the process gets as its descriptors from `FIRST_INHERITED_FD` on. */
  inherits?: number[];
  /** Without it, the process prints where this one does. */
  output?: Output;
  message(message: In): void;
  /** For a process that is not trusted: called with whatever `message` throws. */
  malformed?(error: unknown): void;
  /** Called after its last message. `ending` has neither field if it could not start. */
  exited(reason: string, ending: Ending): void;
}

const log = debug("process");

/** Keeps glibc from returning each large buffer to the system, and faulting it in again. */
const ALLOCATOR = {
  MALLOC_MMAP_THRESHOLD_: String(2 ** 25),
  MALLOC_TRIM_THRESHOLD_: String(2 ** 27),
};

/** One of Skein's own processes that this one has started, and with which it exchanges records. */
export class ChildProcess {
  /** Resolves when the process has ended and its output has been passed on. */
  readonly closed: Promise<void>;
  isAlive = true;
  readonly socket: RecordSocket | undefined;
  private readonly child: Launched;
  private isHeld = false;
  /** Resolved whenever the output may no longer have to wait. */
  private change = Promise.withResolvers<void>();

  constructor(options: ProcessOptions) {
    const { entry, module, wrapper = [], env, sandbox, v8Flags = INHERITED_FLAGS, cwd } = options;
    const { SKEIN_INVITE: _secret, ...inherited } = sandbox?.env ?? process.env;
    const userFlags = env?.DENO_V8_FLAGS ?? inherited.DENO_V8_FLAGS;
    const engineFlags = [v8Flags, options.isCompiled && COMPILED_FLAG].filter(Boolean).join();
    const child = this.child = launch([
      ...wrapper,
      process.execPath,
      ...sandbox?.args ?? runtimeArguments(module),
      ...IS_DENO && engineFlags ? [`--v8-flags=${flagsBeside(engineFlags, userFlags)}`] : [],
      ...!IS_DENO && options.isCompiled ? [COMPILED_FLAG] : [],
      fileURLToPath(entry),
    ], {
      stdin: options.readsStdin ? "inherit" : undefined,
      sharesOutput: options.output === undefined,
      descriptors: ["pipe", ...options.inherits ?? []],
      cwd: cwd && existsSync(cwd) ? cwd : undefined,
      baseEnv: { ...ALLOCATOR, ...inherited },
      env: { ...env, DENO_NO_UPDATE_CHECK: "1" },
    });
    log("started %d: %s", child.pid, basename(entry.pathname));
    this.socket = child.socket &&
      new RecordSocket(child.socket, options.message, options.malformed);
    const passing = options.output && this.passOutput(options.output);
    this.closed = Promise.all([this.awaitExit(options), passing]).then(() => {});
  }

  get pid(): number | undefined {
    return this.isAlive ? this.child.pid : undefined;
  }

  /** While its output is not read, a process that prints is held up. */
  holdOutput(isHeld: boolean): void {
    this.isHeld = isHeld;
    this.wake();
  }

  kill(signal?: string): Promise<void> {
    this.child.kill(signal);
    return this.closed;
  }

  private async awaitExit({ exited }: ProcessOptions): Promise<void> {
    const { child, socket } = this;
    let ending: Ending = {};
    let reason: string;
    try {
      ending = await child.exited;
      reason = ending.signal ? `was killed by ${ending.signal}` : describeExit(ending.status!);
    } catch (error) {
      const isOutOfFiles = /EMFILE|Too many open files/.test(messageOf(error));
      reason = `could not start: ${messageOf(error)}${
        isOutOfFiles ? `. ${OPEN_FILES_REMEDY}` : ""
      }`;
    }
    this.isAlive = false;
    this.wake();
    if (socket !== undefined) await within(OUTPUT_GRACE_MS, socket.closed);
    socket?.close();
    log("%d %s", child.pid, reason);
    exited(reason, ending);
  }

  private async passOutput(output: Output): Promise<void> {
    const [stdout, stderr] = [new LineBuffer(output.stdout), new LineBuffer(output.stderr)];
    const into = (lines: LineBuffer) => async (bytes: Uint8Array): Promise<void> => {
      lines.write(bytes);
      // What a process has left in its pipes when it ends is always read, since they are then closed.
      while (this.isAlive && (this.isHeld || isOutputFull())) await this.change.promise;
    };
    const stopWatching = watchOutput(() => this.wake());
    await this.child.read({ stdout: into(stdout), stderr: into(stderr) });
    stopWatching();
    stdout.flush();
    stderr.flush();
  }

  private wake(): void {
    this.change.resolve();
    this.change = Promise.withResolvers();
  }
}

/** A supervisor's handle on one node. */
export class NodeProcess<In, Out> extends ChildProcess {
  constructor(options: ProcessOptions<In>) {
    super({ ...options, message: (bytes) => options.message(fromBytes(bytes) as In) });
  }

  send(message: Out): void {
    this.socket?.send(toPieces(message));
  }
}
