import type { Actor } from "../actors/actor.ts";
import { pack, type Part, unpack } from "../collectives/bundle.ts";
import { clone, decode } from "../wire/codec.ts";
import { messageOf, stackOf } from "../wire/errors.ts";
import {
  MAX_SKIPPED_TASKS,
  SNAPSHOT_BYTES_PER_MS,
  SNAPSHOT_MS,
  TASK_TRIES,
} from "../wire/limits.ts";
import { Dispatcher, type SeatHost } from "./dispatcher.ts";
import type { AnyJob } from "./job.ts";
import { Ledger, type Settled } from "./ledger.ts";
import {
  type FailedTask,
  isAhead,
  type JobOutcome,
  type Order,
  type Snapshot,
} from "./protocol.ts";
import { stateOf, toSnapshot } from "./snapshot.ts";
import { preview } from "./status.ts";

/** The master of a job: it folds the values in the order of their tasks. */
export class Master extends Dispatcher {
  private total: unknown;
  private hasTotal: boolean;
  private failed: FailedTask[] = [];
  private readonly inputs: Part[] | undefined;
  private isOver = false;
  private copied: Snapshot | undefined;
  private nextCopyMs = 0;

  constructor(
    actor: Actor,
    private readonly job: AnyJob,
    tasks: number,
    inputs: Uint8Array | undefined,
    host: SeatHost,
  ) {
    super(actor, new Ledger(tasks), host);
    this.inputs = inputs && unpack(inputs);
    this.total = job.reduce === undefined ? [] : clone(job.initial);
    this.hasTotal = "initial" in job;
  }

  override obey(order: Order): void {
    if (this.isOver) return;
    if (order.type === "lead" && order.snapshot !== undefined) this.adopt(order.snapshot);
    if (!this.isOver) super.obey(order);
  }

  override tick(): void {
    super.tick();
    const { folded, window } = this.ledger;
    const nowMs = this.host.now();
    const done = folded + window.size;
    if (!this.isLeading || nowMs < this.nextCopyMs || !isAhead({ folded, done }, this.copied)) {
      return;
    }
    // Failures are left out, so that another master, or a later run, tries those tasks afresh.
    const parts = [...window].flatMap(([index, settled]) =>
      "message" in settled
        ? []
        : [{ from: index - folded, to: 0, format: settled.format, bytes: settled.bytes }]
    );
    const { total, hasTotal, failed } = this;
    this.guard(() => {
      const snapshot = this.copied = toSnapshot(folded, done, {
        total,
        hasTotal,
        failed,
        window: pack(parts),
        isOver: false,
      });
      this.nextCopyMs = nowMs +
        Math.max(SNAPSHOT_MS, snapshot.bytes.length / SNAPSHOT_BYTES_PER_MS);
      this.host.report({ type: "snapshot", snapshot });
    });
  }

  protected inputsOf(start: number, end: number): Part[] | undefined {
    return this.inputs?.slice(start, end);
  }

  protected preview(): string {
    return preview(this.total);
  }

  protected advance(): void {
    const { ledger, job } = this;
    try {
      for (let settled; !this.isOver && (settled = ledger.next());) {
        this.add(ledger.folded - 1, settled);
        const isEnough: unknown = !this.isOver && job.until?.(this.total, ledger.folded);
        if (isEnough instanceof Promise) throw new TypeError(`"until" must not be async`);
        if (isEnough) this.finish();
      }
      if (ledger.folded >= ledger.total) this.finish();
    } catch (error) {
      this.fail(
        `The job's "reduce" or "until" threw at task ${ledger.folded - 1}: ${stackOf(error)}`,
      );
    }
  }

  /** Every master computes the same prefix, so the longer one can simply replace the shorter. */
  private adopt(snapshot: Snapshot): void {
    const { ledger } = this;
    const state = stateOf(snapshot);
    if (snapshot.folded > ledger.folded || state.isOver) {
      ({ total: this.total, hasTotal: this.hasTotal, failed: this.failed } = state);
      ledger.skipTo(snapshot.folded);
    }
    for (const part of unpack(state.window)) ledger.settle(snapshot.folded + part.from, part);
    if (state.isOver) this.finish();
  }

  /** A task fails the job only when the fold reaches it, since `until` may end the job sooner. */
  private add(index: number, settled: Settled): void {
    const { job } = this;
    if ("message" in settled) {
      const { message } = settled;
      if (job.onError !== "skip") {
        return this.fail(`Task ${index} failed ${TASK_TRIES} times. ${message}`);
      }
      if (this.failed.push({ index, message }) > MAX_SKIPPED_TASKS) {
        return this.fail(`More than ${MAX_SKIPPED_TASKS} tasks have failed. The last: ${message}`);
      }
      if (job.reduce === undefined) (this.total as unknown[]).push(undefined);
      return;
    }
    const value = decode(settled.format, settled.bytes);
    if (job.reduce === undefined) (this.total as unknown[]).push(value);
    else this.total = this.hasTotal ? job.reduce(this.total, value) : value;
    this.hasTotal = true;
    if (this.total instanceof Promise) throw new TypeError(`"reduce" must not be async`);
  }

  private finish(): void {
    const { total: result, failed, ledger } = this;
    this.guard(() => this.end({ status: "done", result, tasks: ledger.folded, failed }));
  }

  private guard(sendTotal: () => void): void {
    try {
      sendTotal();
    } catch (error) {
      this.fail(`The total is unusable. ${messageOf(error).replace("data.report.outcome.", "")}`);
    }
  }

  private fail(message: string): void {
    this.end({ status: "failed", message, exitCode: 1 });
  }

  private end(outcome: JobOutcome): void {
    if (!this.isOver) this.host.report({ type: "outcome", outcome });
    this.isOver = true;
    this.isLeading = false;
  }
}
