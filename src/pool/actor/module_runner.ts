/** Runs the tasks of a job that is a TypeScript or JavaScript module, on the worker's own thread. */
import { randomStream } from "../../random/random.ts";
import { Generator } from "../../random/rng.ts";
import { packState, unpackState } from "../checkpoints/saved_state.ts";
import { type AnyJob, lossWarning, type TaskContext } from "../job.ts";
import type { JobSpec } from "../protocol.ts";
import type { Runner, Task, TaskTry } from "./runner.ts";

/** A task that calls `checkpoint` lets the worker read its messages this often. */
const POLL_MS = 20;

export class ModuleRunner implements Runner {
  /** Only the first saved state is checked for parts that would be lost. */
  private isStateChecked = false;

  constructor(
    private readonly job: AnyJob,
    private readonly spec: JobSpec,
    private readonly shared: Pick<TaskContext, "data" | "wasm">,
  ) {}

  run({ id, index, repeat, input }: Task, running: TaskTry): unknown {
    const { spec: { args, seed, commonRandom, checkpointIntervalMs }, shared: { data, wasm } } =
      this;
    const { saved, signal, host } = running;
    const stream = commonRandom ? repeat : id;
    const resumed = saved && unpackState(saved.bytes, seed, stream);
    const rng = resumed?.rng ?? new Generator(seed, stream);
    const random = resumed?.random ?? randomStream(seed, stream);
    let calls = saved?.calls ?? 0;
    let savedAtMs = running.startedAtMs;
    let nextPollMs = savedAtMs + POLL_MS;

    const checkpoint = (state: unknown): void => {
      calls++;
      const nowMs = host.io.now();
      // A call may come from a timer that an earlier try has left behind.
      if (nowMs < nextPollMs || (running.isOver && !host.leaving.aborted)) return;
      running.expectCheckpoints();
      host.actor.endpoint.poll();
      signal.throwIfAborted();
      nextPollMs = nowMs + POLL_MS;
      const isDue = nowMs - savedAtMs >= checkpointIntervalMs || host.leaving.aborted;
      if (!running.maySave || !isDue) return;
      this.checkOnce(state, running);
      this.save(packState(state, rng, random), calls, running);
      savedAtMs = host.io.now();
    };
    const restored = resumed?.state;
    const context = { index, repeat, rng, random, args, signal, data, wasm, checkpoint, restored };
    return this.job.run(input, context);
  }

  /** Throws if that was the try's last state. */
  private save(bytes: Uint8Array, calls: number, running: TaskTry): void {
    running.save(bytes, calls);
    if (running.host.leaving.aborted) {
      running.end();
      running.abort();
    }
    // The task may not yield for an hour, so the whole state must leave the thread now.
    running.host.actor.endpoint.flushNow?.();
    running.signal.throwIfAborted();
  }

  private checkOnce(state: unknown, { host }: TaskTry): void {
    if (typeof state !== "object" || this.isStateChecked) return;
    this.isStateChecked = true;
    const text = lossWarning("a task's checkpoint", state);
    if (text !== undefined) host.io.report({ type: "warning", text });
  }
}
