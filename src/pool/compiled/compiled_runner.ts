/**
 * Runs the tasks of `skein map` for a program that `skein cc` has built. It runs on the worker's own
 * thread with its files in memory, so it needs no grant, and its snapshots are the task's checkpoints.
 */
import { type CompiledModule, compileModule, ModuleRank } from "../../wasm/module_rank.ts";
import type { Ending, ModuleHost } from "../../wasm/host.ts";
import {
  checkVersion,
  type SavedRank,
  type Snapshot,
  SNAPSHOT_VERSION,
} from "../../wasm/snapshot/format.ts";
import type { Keeper } from "../../wasm/snapshot/snapshots.ts";
import { MEMORY_FOLDER, MemoryFolder, type SavedFolder } from "../../wasm/wasi/memory_folder.ts";
import { concat, NO_BYTES } from "../../wire/bytes.ts";
import { fromBytes, toPieces } from "../../wire/codec.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";
import type { Runner, Task, TaskTry, WarnOnce } from "../actor/runner.ts";
import { CHECKPOINT_BYTES_PER_MS } from "../checkpoints/room.ts";
import { collectFrom } from "../commands/collect.ts";
import { asText, type CommandResult, type TaskFile } from "../commands/command_result.ts";
import { parseOutput, wordsOf } from "../commands/command_task.ts";
import { CommandError, quotedErrors, TAIL_BYTES } from "../commands/start_program.ts";
import { loneWorld } from "./lone_world.ts";

/** A task's checkpoint. `command` tells whether the same module and words have led to it. */
type TaskSnapshot = Snapshot<{ command: string; folder: SavedFolder; printed: Uint8Array }>;

export async function compiledRunner(
  setup: ActorSetup,
  shipped: TaskFile[],
  warnOnce: WarnOnce,
): Promise<Runner> {
  const given = new Map(
    shipped.map(({ path, bytes, isFolder }) => [path, isFolder ? undefined : bytes]),
  );
  const compiled = await compileModule(given.get(setup.spec.command!.compiled!.path)!);
  return {
    run: (task, running) => new CompiledTry(setup, given, warnOnce, task, running).run(compiled),
  };
}

class CompiledTry {
  private readonly words: string[];
  private readonly command: string;
  private readonly folder: MemoryFolder;
  private saved: TaskSnapshot | undefined;
  private printed: Uint8Array[];
  private printedBytes: number;
  private dueAtMs: number;
  private errors: Uint8Array = NO_BYTES;

  constructor(
    private readonly setup: ActorSetup,
    given: Map<string, Uint8Array | undefined>,
    private readonly warnOnce: WarnOnce,
    private readonly task: Task,
    private readonly running: TaskTry,
  ) {
    this.words = wordsOf(setup, task);
    this.command = JSON.stringify([setup.spec.command!.compiled!.hash, this.words]);
    const saved = this.saved = this.usableSnapshot();
    this.folder = new MemoryFolder(
      given,
      MAX_COMMAND_RESULT_BYTES,
      Date.now,
      saved?.outside.folder,
    );
    this.printed = [saved?.outside.printed ?? NO_BYTES];
    this.printedBytes = this.printed[0].length;
    this.dueAtMs = running.startedAtMs + setup.spec.checkpointIntervalMs;
  }

  async run(compiled: CompiledModule): Promise<CommandResult> {
    const { running: { signal }, words: [name] } = this;
    const rank = new ModuleRank(
      compiled,
      loneWorld(),
      this.host(),
      this.keeper(),
      this.saved?.rank,
    );
    this.saved = undefined;
    const abandon = (): void => rank.abandon(signal.reason);
    signal.addEventListener("abort", abandon);
    const ending = await rank.run().finally(() => {
      signal.removeEventListener("abort", abandon);
      abandon();
    });
    if (ending.type === "exited" && ending.status === 0) return this.result();
    throw new CommandError(`${name} ${describe(ending)}${quotedErrors(this.errors)}`);
  }

  private usableSnapshot(): TaskSnapshot | undefined {
    const { saved } = this.running;
    if (saved === undefined) return undefined;
    const snapshot = fromBytes(saved.bytes) as Partial<TaskSnapshot>;
    if (snapshot.version !== undefined) checkVersion(snapshot as TaskSnapshot);
    if (snapshot.outside?.command === this.command) return snapshot as TaskSnapshot;
    this.warnOnce("changed", "unfinished tasks start afresh, since their command has changed");
  }

  private host(): ModuleHost {
    const { setup: { spec, host }, running } = this;
    return {
      args: this.words,
      env: spec.env ?? {},
      hostName: host.name,
      folder: MEMORY_FOLDER,
      files: (request) => this.folder.serve(request),
      print: (stream, bytes) => stream === "stdout" ? this.print(bytes) : this.complain(bytes),
      nowMs: () => performance.now(),
      sleep: (ms) => new Promise((resolve) => setTimeout(resolve, Math.min(ms, LONGEST_TIMER_MS))),
      poll(): void {},
      pause: () => takeNews(running),
      notify: (text) => this.warnOnce(text, text.replace(/^warning: /, "")),
    };
  }

  private keeper(): Keeper {
    const { running, running: { host: { leaving, io } } } = this;
    return {
      dueInMs: () => running.maySave ? this.dueAtMs - io.now() : Infinity,
      leaving,
      // A task that is over before its first look needs no grace period.
      look: () => io.now() - running.startedAtMs < SHORT_TASK_MS ? undefined : this.look(),
      refusal: (bytes) => this.refusal(bytes),
      save: (capture) => Promise.resolve(this.save(capture())),
    };
  }

  private refusal(memoryBytes: number): string | undefined {
    const { setup: { snapshotBytes }, running } = this;
    if (memoryBytes + this.folder.madeBytes + this.printedBytes <= snapshotBytes) return undefined;
    const most = `${Math.floor(snapshotBytes / 2 ** 20)} MiB`;
    const cause =
      `has more than ${most} of memory, files and output, which is its share on this host`;
    if (running.host.leaving.aborted) {
      this.warnOnce("size", `a task is given up unsaved, since it ${cause}`);
      this.giveUpTask();
    }
    return cause;
  }

  private save(rank: SavedRank): void {
    const { running, running: { host: { leaving, io, actor } }, setup: { spec } } = this;
    this.printed = [concat(this.printed)];
    const outside = { command: this.command, folder: this.folder.save(), printed: this.printed[0] };
    const snapshot: TaskSnapshot = { version: SNAPSHOT_VERSION, rank, outside };
    const bytes = concat(toPieces(snapshot));
    running.save(bytes);
    if (leaving.aborted) this.giveUpTask();
    actor.endpoint.flushNow?.();
    const passingMs = bytes.length / CHECKPOINT_BYTES_PER_MS;
    this.dueAtMs = io.now() + Math.max(spec.checkpointIntervalMs, passingMs);
    if (passingMs <= Math.max(spec.checkpointIntervalMs, 1000)) return;
    const seconds = Math.ceil(passingMs / 1000);
    this.warnOnce("pace", `a task is saved only every ${seconds} s, since it is so large`);
  }

  private giveUpTask(): void {
    this.running.end();
    this.running.abort();
  }

  /** The wait also lets the engine enter the module's functions anew, in the faster code that it has made. */
  private look(): Promise<void> {
    this.running.expectCheckpoints();
    return takeNews(this.running);
  }

  private print(bytes: Uint8Array): void {
    this.printed.push(bytes);
    if ((this.printedBytes += bytes.length) <= MAX_COMMAND_RESULT_BYTES) return;
    throw new CommandError(`${this.words[0]} printed more than ${MAX_COMMAND_RESULT_BYTES} bytes`);
  }

  private complain(bytes: Uint8Array): void {
    this.errors = concat([this.errors, bytes]).subarray(-TAIL_BYTES);
    globalThis.process?.stderr?.write(bytes);
  }

  private result(): CommandResult {
    const { setup: { spec }, task: { index }, words: [name], warnOnce } = this;
    const { collect: patterns, parsesJson } = spec.command!;
    const result: CommandResult = { printed: asText(concat(this.printed)) };
    if (parsesJson) result.parsed = parseOutput(name, result.printed!, spec, index, warnOnce);
    if (patterns.length === 0) return result;
    const { files, misses } = collectFrom(this.folder.made(), patterns);
    for (const [key, text] of misses) warnOnce(key, `in task ${index}, ${text}`);
    return { ...result, files };
  }
}

const SHORT_TASK_MS = 5;
/** A longer delay would fire at once. The sleep that asks for it goes on afterwards. */
const LONGEST_TIMER_MS = 2 ** 30;

function describe(ending: Ending): string {
  return ending.type === "exited" ? `exited with status ${ending.status}` : ending.text;
}

/** A thread polls for its messages. A tab's worker gets them only between two tasks of its event loop. */
function takeNews({ host: { actor: { endpoint } } }: TaskTry): Promise<void> {
  if (endpoint.flushNow !== undefined) return Promise.resolve(endpoint.poll());
  // A timer would take 4 ms.
  const { port1, port2 } = new MessageChannel();
  port2.postMessage(undefined);
  return new Promise((resolve) => port1.onmessage = () => resolve(port1.close()));
}
