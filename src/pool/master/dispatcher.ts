/**
 * The part of a master that exchanges messages with workers: it sends the leases that the
 * `TaskScheduler` chooses, and gives the scheduler the results and deaths that it hears of.
 *
 * A worker's tasks are taken back when it is reported dead, and whatever it sends after that is
 * ignored. So every unfinished task is always either leased to a live worker or waiting for one.
 */
import type { Actor } from "../../actors/actor.ts";
import { listen, post } from "../../actors/posting.ts";
import { unpack, valueOf } from "../../collectives/bundle.ts";
import type { Statistics } from "../../stats/estimates.ts";
import { decode } from "../../wire/codec.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import type { ToActor } from "../../wire/messages.ts";
import type { TaskScheduler } from "./task_scheduler.ts";
import {
  type ActorCommand,
  type ActorReport,
  POOL_CONTEXT,
  type ResultsHeader,
  THREW,
  type ToMaster,
  type ToWorker,
} from "../protocol.ts";

export interface ActorIo {
  now(): number;
  report(report: ActorReport): void;
}

export abstract class Dispatcher {
  protected isLeading = false;
  /** Why workers that are about to be reported dead have ended. */
  private readonly crashCauses = new Map<ActorId, string>();
  private readonly newlyDone = new Map<NodeId, number>();

  constructor(
    protected readonly actor: Actor,
    protected readonly scheduler: TaskScheduler,
    protected readonly io: ActorIo,
  ) {}

  /** A bundle of the tasks' inputs, or undefined if the inputs are the indexes. */
  protected abstract inputsOf(start: number, end: number): Uint8Array | undefined;
  /** Deals with the results that the scheduler has been given. */
  protected abstract advance(): void;
  protected abstract describeTotal(): Statistics & { preview: string };

  /** Whether results come faster than they can be passed on. */
  protected get isBackedUp(): boolean {
    return false;
  }

  start(): void {
    this.actor.listeners.add((event) => this.learn(event));
    listen(this.actor, POOL_CONTEXT, (message, from) => this.receive(from, message as ToMaster));
  }

  execute(command: ActorCommand): void {
    if (command.type === "crashCause") {
      return void this.crashCauses.set(command.actor, command.message);
    }
    if (command.type === "lead") this.isLeading = true;
    if (command.type === "stepDown") {
      this.isLeading = false;
      for (const actor of this.scheduler.actors) this.scheduler.lose(actor);
    }
    this.proceed(this.scheduler.actors);
  }

  /** Call several times a second. */
  tick(): void {
    if (!this.isLeading) return;
    this.proceed(this.scheduler.actors);
    const { folded, buffered, taskCount: total, workerCount: workers } = this.scheduler;
    const progress = {
      folded,
      done: folded + buffered.size,
      total,
      workers,
      ...this.describeTotal(),
      awaited: this.scheduler.awaited(this.io.now()),
      newlyDone: [...this.newlyDone],
    };
    this.newlyDone.clear();
    this.io.report({ type: "progress", progress });
  }

  protected send(worker: ActorId, message: ToWorker): void {
    post(this.actor, POOL_CONTEXT, worker, message);
  }

  private receive(from: ActorId, message: ToMaster): void {
    if (this.actor.isGone(from)) return;
    if (!(message instanceof Uint8Array)) this.scheduler.join(from, message.host);
    else {
      const parts = unpack(message);
      const { lease, start, ms } = valueOf(parts[0]) as ResultsHeader;
      const results = parts.slice(1).map((part) =>
        part.to === THREW ? decode(part.format, part.bytes) as string : part
      );
      // Lease 0 marks results of an earlier master's lease. A task's value does not depend on who
      // asked for it, so they count. Failures do not, since this master keeps its own count of
      // tries.
      if (lease === 0) {
        results.forEach((result, at) =>
          typeof result !== "string" && this.scheduler.record(start + at, result)
        );
      } else this.scheduler.report(from, lease, results, ms, this.io.now());
      this.newlyDone.set(nodeOf(from), (this.newlyDone.get(nodeOf(from)) ?? 0) + results.length);
    }
    this.proceed([from]);
  }

  private learn(event: ToActor): void {
    if (event.type === "nodeDied") {
      for (const actor of this.scheduler.actors) {
        if (this.actor.isGone(actor)) this.scheduler.lose(actor);
      }
    } else if (event.type === "died") {
      this.scheduler.lose(event.actor, this.crashCauses.get(event.actor));
      this.crashCauses.delete(event.actor);
    } else return;
    this.proceed(this.scheduler.actors);
  }

  /** Uses the results that have come, and gives these workers new leases if they need any. */
  private proceed(workers: ActorId[]): void {
    if (this.isLeading) this.advance();
    if (this.isBackedUp) return;
    const nowMs = this.io.now();
    for (const worker of workers) {
      for (let lease; this.isLeading && (lease = this.scheduler.lease(worker, nowMs));) {
        const inputs = this.inputsOf(lease.start, lease.end);
        this.send(worker, { type: "lease", ...lease, inputs });
      }
    }
  }
}
