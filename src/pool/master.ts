import type { Actor } from "../actors/actor.ts";
import { listen, post } from "../actors/posting.ts";
import { pack, unpack } from "../collectives/bundle.ts";
import { decode, encode } from "../wire/codec.ts";
import { messageOf, stackOf } from "../wire/errors.ts";
import type { ActorId } from "../wire/ids.ts";
import { MAX_SKIPPED_TASKS, TASK_TRIES } from "../wire/limits.ts";
import type { ToActor } from "../wire/messages.ts";
import type { AnyJob } from "./job.ts";
import { Ledger, type Settled } from "./ledger.ts";
import {
  type FailedTask,
  type JobOutcome,
  type Lease,
  POOL_CONTEXT,
  type ThreadReport,
  THREW,
  type ToMaster,
  type ToWorker,
} from "./protocol.ts";

export interface MasterHost {
  now(): number;
  report(report: ThreadReport): void;
}

/** The actor that hands out tasks and folds their values in order. */
export class Master {
  private readonly ledger: Ledger;
  private total: unknown;
  private hasTotal: boolean;
  private readonly failed: FailedTask[] = [];
  /** What workers said of the exceptions that ended them. */
  private readonly lastWords = new Map<ActorId, string>();
  private losses = 0;
  private isOver = false;

  constructor(
    private readonly actor: Actor,
    private readonly job: AnyJob,
    private readonly tasks: number | readonly unknown[],
    private readonly host: MasterHost,
  ) {
    this.ledger = new Ledger(typeof tasks === "number" ? tasks : tasks.length);
    this.total = job.reduce === undefined ? [] : job.initial;
    this.hasTotal = "initial" in job;
    actor.listeners.add((news) => this.learn(news));
    listen(actor, POOL_CONTEXT, (message, from) => this.receive(from, message as ToMaster));
    this.fold();
  }

  /** Call about ten times a second. */
  tick(): void {
    if (this.isOver) return;
    this.serve(this.ledger.actors);
    const { folded, window, total, workerCount: workers } = this.ledger;
    const progress = { done: folded + window.size, total, workers, losses: this.losses };
    this.host.report({ type: "progress", progress });
  }

  private receive(from: ActorId, message: ToMaster): void {
    if (this.isOver || this.actor.isGone(from)) return;
    if (message.type === "crashed") return void this.lastWords.set(from, message.message);
    if (message.type === "ready") this.ledger.join(from, message.host);
    else {
      const results = unpack(message.results).map((part) =>
        part.to === THREW ? decode(part.format, part.bytes) as string : part
      );
      this.ledger.report(from, message.lease, results, message.ms, this.host.now());
      this.fold();
    }
    this.serve([from]);
  }

  private learn(news: ToActor): void {
    if (news.type === "nodeDied") {
      this.losses++;
      for (const actor of this.ledger.actors) if (this.actor.isGone(actor)) this.ledger.lose(actor);
    } else if (news.type === "died") {
      const blame = this.lastWords.get(news.actor) ?? "It ended its worker, or ran out of memory";
      this.lastWords.delete(news.actor);
      this.ledger.lose(news.actor, blame);
      this.fold();
    } else return;
    this.serve(this.ledger.actors);
  }

  private serve(workers: ActorId[]): void {
    const nowMs = this.host.now();
    for (const worker of workers) {
      for (let lease; !this.isOver && (lease = this.ledger.lease(worker, nowMs));) {
        this.send(worker, lease);
      }
    }
  }

  private send(worker: ActorId, lease: Lease): void {
    const message: ToWorker = lease;
    if (typeof this.tasks !== "number") {
      let index = lease.start;
      try {
        const parts = [];
        for (; index < lease.end; index++) {
          parts.push({ from: 0, to: 0, ...encode(this.tasks[index]) });
        }
        message.inputs = pack(parts);
      } catch (error) {
        return this.fail(`The input of task ${index} is unusable. ${messageOf(error)}`);
      }
    }
    post(this.actor, POOL_CONTEXT, worker, message);
  }

  private fold(): void {
    const { ledger, job } = this;
    try {
      for (let settled; !this.isOver && (settled = ledger.next());) {
        this.add(ledger.folded - 1, settled);
        if (!this.isOver && job.until?.(this.total, ledger.folded)) this.finish();
      }
      if (ledger.folded >= ledger.total) this.finish();
    } catch (error) {
      this.fail(
        `The job's "reduce" or "until" threw at task ${ledger.folded - 1}: ${stackOf(error)}`,
      );
    }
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
    try {
      this.end({ status: "done", result, tasks: ledger.folded, failed });
    } catch (error) {
      this.fail(`The result is unusable. ${messageOf(error).replace("data.report.outcome.", "")}`);
    }
  }

  private fail(message: string): void {
    this.end({ status: "failed", message, exitCode: 1 });
  }

  private end(outcome: JobOutcome): void {
    if (!this.isOver) this.host.report({ type: "outcome", outcome });
    this.isOver = true;
  }
}
