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

/** The part of a master that hands tasks to workers and takes their results. */
export abstract class Dispatcher {
  protected isLeading = false;
  /** Why workers that are about to be reported dead have ended. */
  private readonly blames = new Map<ActorId, string>();
  private readonly fresh = new Map<NodeId, number>();

  constructor(
    protected readonly actor: Actor,
    protected readonly ledger: TaskScheduler,
    protected readonly host: ActorIo,
  ) {}

  /** A bundle of the tasks' inputs, or undefined if the inputs are the indexes. */
  protected abstract inputsOf(start: number, end: number): Uint8Array | undefined;
  /** Deals with the results that the ledger has been given. */
  protected abstract advance(): void;
  protected abstract describeTotal(): Statistics & { preview: string };

  /** Whether results come faster than they can be passed on. */
  protected get isBackedUp(): boolean {
    return false;
  }

  start(): void {
    this.actor.listeners.add((news) => this.learn(news));
    listen(this.actor, POOL_CONTEXT, (message, from) => this.receive(from, message as ToMaster));
  }

  obey(order: ActorCommand): void {
    if (order.type === "blame") return void this.blames.set(order.actor, order.message);
    if (order.type === "lead") this.isLeading = true;
    if (order.type === "rest") {
      this.isLeading = false;
      for (const actor of this.ledger.actors) this.ledger.lose(actor);
    }
    this.proceed(this.ledger.actors);
  }

  /** Call several times a second. */
  tick(): void {
    if (!this.isLeading) return;
    this.proceed(this.ledger.actors);
    const { folded, window, total, workerCount: workers } = this.ledger;
    const progress = {
      folded,
      done: folded + window.size,
      total,
      workers,
      ...this.describeTotal(),
      awaited: this.ledger.awaited(this.host.now()),
      fresh: [...this.fresh],
    };
    this.fresh.clear();
    this.host.report({ type: "progress", progress });
  }

  protected send(worker: ActorId, message: ToWorker): void {
    post(this.actor, POOL_CONTEXT, worker, message);
  }

  private receive(from: ActorId, message: ToMaster): void {
    if (this.actor.isGone(from)) return;
    if (!(message instanceof Uint8Array)) this.ledger.join(from, message.host);
    else {
      const parts = unpack(message);
      const { lease, start, ms } = valueOf(parts[0]) as ResultsHeader;
      const results = parts.slice(1).map((part) =>
        part.to === THREW ? decode(part.format, part.bytes) as string : part
      );
      // What an earlier master had handed out is as good as any.
      if (lease === 0) {
        results.forEach((result, at) =>
          typeof result !== "string" && this.ledger.settle(start + at, result)
        );
      } else this.ledger.report(from, lease, results, ms, this.host.now());
      this.fresh.set(nodeOf(from), (this.fresh.get(nodeOf(from)) ?? 0) + results.length);
    }
    this.proceed([from]);
  }

  private learn(news: ToActor): void {
    if (news.type === "nodeDied") {
      for (const actor of this.ledger.actors) if (this.actor.isGone(actor)) this.ledger.lose(actor);
    } else if (news.type === "died") {
      this.ledger.lose(news.actor, this.blames.get(news.actor));
      this.blames.delete(news.actor);
    } else return;
    this.proceed(this.ledger.actors);
  }

  private proceed(workers: ActorId[]): void {
    if (this.isLeading) this.advance();
    if (this.isBackedUp) return;
    const nowMs = this.host.now();
    for (const worker of workers) {
      for (let lease; this.isLeading && (lease = this.ledger.lease(worker, nowMs));) {
        const inputs = this.inputsOf(lease.start, lease.end);
        this.send(worker, { type: "lease", ...lease, inputs });
      }
    }
  }
}
