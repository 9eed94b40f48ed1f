import { TASK_CHECKPOINT_BYTES } from "../../wire/limits.ts";
import type { Finished, TaskCheckpoint } from "../protocol.ts";

/**
 * The furthest checkpoint of each unfinished task, as far as one master, node or supervisor knows.
 * Every try of a task passes through the same states, so the count of calls orders them. Pure.
 */
export class CheckpointTable {
  /** In the order of their arrival. */
  readonly byTask = new Map<number, TaskCheckpoint>();
  private bytes = 0;
  private folded = 0;

  /** `onDrop` is called with each task whose checkpoint is no longer kept. */
  constructor(private readonly onDrop?: (index: number) => void) {}

  get all(): TaskCheckpoint[] {
    return [...this.byTask.values()];
  }

  /** Returns whether the checkpoint is news. When the table is full, the oldest ones make room. */
  keep(checkpoint: TaskCheckpoint): boolean {
    const { index, calls, bytes } = checkpoint;
    const known = this.byTask.get(index);
    if (index < this.folded || calls <= (known?.calls ?? 0)) return false;
    this.byTask.delete(index);
    this.byTask.set(index, checkpoint);
    this.bytes += bytes.length - (known?.bytes.length ?? 0);
    for (const oldest of this.byTask.keys()) {
      if (this.bytes <= TASK_CHECKPOINT_BYTES || oldest === index) break;
      this.drop(oldest);
    }
    return true;
  }

  prune({ folded, finished = [] }: Finished): void {
    this.folded = Math.max(this.folded, folded);
    if (this.byTask.size === 0) return;
    for (const index of this.byTask.keys()) if (index < folded) this.drop(index);
    for (const index of finished) this.drop(index);
  }

  private drop(index: number): void {
    this.bytes -= this.byTask.get(index)?.bytes.length ?? 0;
    if (this.byTask.delete(index)) this.onDrop?.(index);
  }
}
