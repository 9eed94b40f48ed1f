/**
 * The seam between a worker and the kinds of task. The worker takes leases and reports results, and a
 * runner computes one try at a time. A new kind of task is a new runner in `program_runners.ts`.
 */
import type { Actor } from "../../actors/actor.ts";
import type { TaskChildren } from "../children/task_children.ts";
import type { TaskFile } from "../commands/command_result.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import type { TaskCheckpoint } from "../protocol.ts";
import type { ActorSetup } from "./actor_setup.ts";

export interface Task {
  /** Unique in the job. In a study it is made of the row and the repeat. */
  id: number;
  /** The task's position in the job. In a study, its row's. */
  index: number;
  repeat: number;
  input: unknown;
}

export interface Runner {
  /** Gives the task's value, or a promise of it. It throws if the try has failed. */
  run(task: Task, running: TaskTry): unknown;
}

/** Tells the users of all hosts, unless this worker has said something under the same key. */
export type WarnOnce = (key: string, text: string) => void;

/** What a runner that starts other programs is given. */
export interface ProgramSetup extends ActorSetup {
  scratch: string;
  shipped: TaskFile[];
  children: TaskChildren;
  warnOnce: WarnOnce;
}

/** What all tries of one worker share. */
export interface TryHost {
  readonly actor: Actor;
  readonly io: ActorIo;
  /** Aborted once the worker is to take no more tasks. A try that saves checkpoints then saves one more. */
  readonly leaving: AbortSignal;
  /** The tasks that the worker means to run right after the present one. */
  following(): Iterable<Task>;
}

/** One try of a task. */
export class TaskTry {
  /** Whether the node has been told to wait for this try's state before its host leaves. */
  isAwaited = false;
  isOver = false;
  /** Whatever a try gives after this has been aborted may be only part of its work, and never counts. */
  readonly signal: AbortSignal;
  private calls: number;

  /** A try that verifies another's value must not leave its state to others, and lacks `maySave`. */
  constructor(
    readonly id: number,
    readonly saved: TaskCheckpoint | undefined,
    readonly maySave: boolean,
    readonly startedAtMs: number,
    readonly host: TryHost,
    private readonly stop: AbortController,
  ) {
    this.signal = stop.signal;
    this.calls = saved?.calls ?? 0;
  }

  abort(): void {
    this.stop.abort();
  }

  /** Says that the task saves checkpoints, so that it is not aborted as soon as its host leaves. */
  expectCheckpoints(): void {
    if (this.isAwaited || this.isOver || !this.maySave || this.signal.aborted) return;
    this.isAwaited = true;
    this.host.io.report({ type: "saving", isSaving: true });
  }

  /**
   * Sends the task's state to the pool. Of two states, the one with more `calls` is kept. Another
   * process does not count its calls, so the milliseconds for which it has run stand in for them.
   */
  save(bytes: Uint8Array, calls?: number): void {
    const { io } = this.host;
    if (!this.maySave || this.isOver) return;
    const ranMs = (this.saved?.calls ?? 0) + Math.floor(io.now() - this.startedAtMs);
    this.calls = calls ?? Math.max(this.calls + 1, ranMs);
    io.report({ type: "checkpoint", checkpoint: { index: this.id, calls: this.calls, bytes } });
  }

  /** The try has ended, or will save nothing more. */
  end(): void {
    if (this.isAwaited) this.host.io.report({ type: "saving", isSaving: false });
    this.isAwaited = false;
    this.isOver = true;
  }
}
