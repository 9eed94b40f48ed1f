/**
 * Runs a node's actors on the threads of another process, which can be denied every permission and
 * killed at any moment. The actors of one job trust each other, so they may share it, and its memory.
 * The node shares none with them, and trusts nothing that they send.
 */
import process from "node:process";
import { pathToFileURL } from "node:url";
import { malformed, messageOf } from "../../wire/errors.ts";
import type { Frame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import { MAX_MESSAGE_BYTES } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import * as is from "../../wire/validators.ts";
import { standalones } from "../bundling/standalone.ts";
import { countTraffic } from "../node/garbage.ts";
import { ownFile } from "../process/entry_points.ts";
import type { Ending } from "../process/launcher.ts";
import { ChildProcess, type ProcessOptions } from "../process/node_process.ts";
import { exit } from "../process/parent.ts";
import { notify, STANDARD_OUTPUT } from "../process/stdio.ts";
import { SANDBOX_FLAGS } from "../process/v8_flags.ts";
import { PIECE_BYTES } from "../storage/storage.ts";
import type { ActorEvents, ActorExtras, ActorHost, Loan } from "../threads/actor_host.ts";
import { threadHeapMb, type ThreadHostOptions } from "../threads/thread_host.ts";
import { confined } from "./permissions.ts";
import { writePrivateFile } from "./private_folder.ts";
import {
  type FromSandbox,
  readRecord,
  sendFrame,
  sendMessage,
  type ToSandbox,
} from "./protocol.ts";

/** Without `output` it prints where its node does, and so before any later message can end the job. */
export interface SandboxOptions
  extends Partial<Pick<ProcessOptions, "module" | "env" | "inherits" | "output" | "isCompiled">> {
  threads: ThreadHostOptions;
  /** Deno's `--allow-…` flags. Trusted code has none, and keeps every permission. */
  grants: string[] | undefined;
}

const isFromSandbox = is.union<FromSandbox>({
  ended: { actor: is.natural, reason: is.text },
  stalled: { actor: is.natural, contents: is.optional(is.bytes) },
  asked: {
    actor: is.natural,
    id: is.natural,
    lengths: is.listOf((length) => is.natural(length) && (length as number) <= MAX_MESSAGE_BYTES),
  },
  piece: { bytes: is.optional(is.bytes) },
});

let processEntry = ownFile("sandbox_process");

/**
 * Copies the entry points to where a sandbox may read them, since it may import no package, and
 * returns the URL of its threads' one. A `data:` URL would cost each thread 17 MB.
 */
export async function sandboxEntry(name: "pool_sandbox" | "rank_sandbox"): Promise<string> {
  const [forProcess, forThreads] = await standalones("sandbox_process", name);
  processEntry = pathToFileURL(writePrivateFile("sandbox_process.js", forProcess));
  return pathToFileURL(writePrivateFile(`${name}.js`, forThreads)).href;
}

/**
 * The end of a process that several actors share cannot be blamed on one of them. So their node ends
 * in the same way, as it would have if they had been its own threads.
 */
function endNode(reason: string, { signal }: Ending): void {
  if (signal === "SIGKILL") process.kill(process.pid, signal);
  notify(STANDARD_OUTPUT, `a sandbox ${reason}`);
  exit(1);
}

export class SandboxHost<Setup> implements ActorHost<Setup> {
  private readonly child: ChildProcess;
  private readonly actors = new Set<ActorId>();
  /** Those who wait for a piece of a loan. The sandbox answers in order. */
  private readonly waiting = new Queue<(bytes: Uint8Array | undefined) => void>();

  constructor(
    { threads, grants, ...options }: SandboxOptions,
    private readonly events: ActorEvents,
    exited = endNode,
  ) {
    const sandbox = grants && confined(grants);
    let fault: string | undefined;
    this.child = new ChildProcess({
      ...options,
      entry: processEntry,
      v8Flags: sandbox && SANDBOX_FLAGS,
      sandbox,
      message: (record) => readRecord(record, this.takeFrame, this.takeMessage),
      malformed: (error) => {
        fault = `sent malformed data: ${messageOf(error)}`;
        this.kill();
      },
      exited: (reason, ending) => fault ? exited(fault, {}) : exited(reason, ending),
    });
    const { withheld, libc } = sandbox ?? {};
    this.send({ type: "open", threads: { ...threads, heapMb: threadHeapMb() }, withheld, libc });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  start(actor: ActorId, setup: Setup, extras?: ActorExtras): void {
    this.actors.add(actor);
    this.send({ type: "start", actor, setup, extras });
  }

  deliver(frame: Frame): void {
    sendFrame(this.child.socket, frame);
  }

  end(actor: ActorId): void {
    this.send({ type: "end", actor });
  }

  kill(): void {
    this.child.kill();
  }

  private send(message: ToSandbox): void {
    sendMessage(this.child.socket, message);
  }

  private readonly takeFrame = (frame: Frame): void => {
    if (!this.actors.has(frame.src)) throw malformed("a frame that is not the sandbox's to send");
    this.events.frame(frame);
  };

  private readonly takeMessage = (message: unknown): void => {
    if (!isFromSandbox(message)) throw malformed("a sandbox's message has the wrong form");
    if (message.type === "piece") return this.waiting.shift()!(message.bytes);
    const { actor } = message;
    if (!this.actors.has(actor)) return;
    if (message.type === "stalled") return this.events.stalled?.(actor, message.contents);
    if (message.type === "ended") {
      this.actors.delete(actor);
      return this.events.ended(actor, message.reason);
    }
    const { id, question, lengths } = message;
    const loans = lengths.map((length, loan) => this.loan(id, loan, length));
    Promise.resolve(this.events.asked?.(actor, question, loans))
      .then(() => this.send({ type: "answered", id }));
  };

  /** A loan is copied a piece at a time, so that neither the socket nor the node holds much of it. */
  private loan(id: number, loan: number, length: number): Loan {
    const exchange = (offset: number, bytes?: Uint8Array): Promise<Uint8Array | undefined> => {
      countTraffic(PIECE_BYTES);
      this.send({ type: "loan", id, loan, offset, bytes });
      return new Promise((resolve) => this.waiting.push(resolve));
    };
    return {
      length,
      async read(offset): Promise<Uint8Array> {
        const piece = await exchange(offset);
        if (piece?.length === Math.min(PIECE_BYTES, length - offset)) return piece;
        throw malformed("a piece of a loan has the wrong length");
      },
      async write(bytes, offset = 0): Promise<void> {
        for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
          await exchange(offset + at, bytes.subarray(at, at + PIECE_BYTES));
        }
      },
    };
  }
}

/** Gives each actor a process of its own, which shows whom a crash is due to, and can end one that is stuck. */
export function sandboxForEach<Setup>(
  options: SandboxOptions,
  events: ActorEvents,
): ActorHost<Setup> {
  const sandboxes = new Map<ActorId, SandboxHost<Setup>>();
  const end = (actor: ActorId, reason = "it was ended"): void => {
    sandboxes.get(actor)?.kill();
    if (sandboxes.delete(actor)) events.ended(actor, reason);
  };
  // Their output passes through this process, so that they cannot split each other's lines.
  const { output = STANDARD_OUTPUT, threads } = options;
  const own = { ...options, output, threads: { ...threads, isAlone: true } };
  return {
    start(actor, setup, extras): void {
      const exited = (reason: string): void => end(actor, `its process ${reason}`);
      sandboxes.set(actor, new SandboxHost(own, { ...events, ended: end }, exited));
      sandboxes.get(actor)!.start(actor, setup, extras);
    },
    deliver: (frame) => sandboxes.get(frame.dst)?.deliver(frame),
    end,
    pidOf: (actor) => sandboxes.get(actor)?.pid,
  };
}
