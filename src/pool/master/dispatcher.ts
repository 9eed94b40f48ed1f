/**
 * The part of a master that exchanges messages with workers: it sends the leases that the
 * `TaskScheduler` chooses, and gives the scheduler the results and deaths that it hears of.
 *
 * A worker's tasks are taken back when it is reported dead, and whatever it sends after that is
 * ignored. So every unfinished task is always either leased to a live worker or waiting for one.
 */
import type { Actor } from "../../actors/actor.ts";
import { listen, post } from "../../actors/posting.ts";
import { valueOf } from "../../collectives/bundle.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import type { ToActor } from "../../wire/messages.ts";
import { readBatch, RESUMED } from "../actor/result_batch.ts";
import { CheckpointTable } from "../checkpoints/checkpoint_table.ts";
import {
  type ActorCommand,
  type ActorReport,
  type Failure,
  type Host,
  type Lease,
  type MasterProgress,
  POOL_CONTEXT,
  THREW,
  type ToMaster,
  type ToWorker,
} from "../protocol.ts";
import type { Backlog } from "./backlog.ts";
import { type Policy, type Report, TaskScheduler } from "./task_scheduler.ts";

export interface ActorIo {
  now(): number;
  report(report: ActorReport): void;
}

/** What only the kind of master knows of its progress. */
export type Tally = Omit<MasterProgress, "workers" | "awaited" | "newlyDone" | "setAside">;

export abstract class Dispatcher<Tasks extends Backlog> {
  protected isLeading = false;
  protected readonly scheduler: TaskScheduler;
  protected readonly checkpoints = new CheckpointTable();
  /** Why workers that are about to be reported dead have ended. */
  private readonly crashCauses = new Map<ActorId, string>();
  private readonly newlyDone = new Map<NodeId, number>();
  /** The host of each node whose workers have been heard from. */
  private readonly hosts = new Map<NodeId, Host>();

  constructor(
    protected readonly actor: Actor,
    protected readonly backlog: Tasks,
    policy: Policy,
    protected readonly io: ActorIo,
  ) {
    const warn = (text: string, about?: Host): void =>
      io.report({ type: "warning", text, hostId: about?.id });
    this.scheduler = new TaskScheduler(backlog, policy, warn);
  }

  /** Gives `deliver` a bundle of the tasks' inputs, or undefined if the inputs are the indexes. */
  protected abstract readInputs(
    start: number,
    end: number,
    deliver: (inputs?: Uint8Array) => void,
  ): void;
  /** Deals with the results that the backlog has been given. */
  protected abstract advance(): void;
  protected abstract tally(): Tally;

  /** Whether results come faster than they can be passed on. */
  protected get isBackedUp(): boolean {
    return false;
  }

  /** `home` is this master's own host, if that has workers. */
  start(home?: Host): void {
    if (home !== undefined) this.scheduler.expect(home);
    this.actor.listeners.add((event) => this.learn(event));
    listen(this.actor, POOL_CONTEXT, (message, from) => this.receive(from, message as ToMaster));
  }

  execute(command: ActorCommand): void {
    const { scheduler } = this;
    switch (command.type) {
      case "crashCause":
        return void this.crashCauses.set(command.actor, command.message);
      case "spooled":
        return this.send(command.worker, { type: "spooled" });
      case "checkpoint":
        return void this.checkpoints.keep(command.checkpoint);
      case "lead":
        this.isLeading = true;
        for (const [host, reason] of command.setAside ?? []) scheduler.setAside(host, reason);
        break;
      case "stepDown":
        this.isLeading = false;
        for (const actor of scheduler.actors) scheduler.lose(actor);
        break;
      case "stalled": {
        const { actor, host, batch } = command;
        if (this.actor.isGone(actor)) return;
        const lease = scheduler.stalled(actor, host, reportOf(batch), this.io.now());
        if (lease !== undefined) this.send(actor, { type: "recall", lease });
      }
    }
    this.proceed(scheduler.actors);
  }

  /** Call several times a second. */
  tick(): void {
    if (!this.isLeading) return;
    const { scheduler } = this;
    scheduler.findStuck(this.io.now());
    this.proceed(scheduler.actors);
    for (const [worker, index] of scheduler.overtaken(this.io.now())) {
      this.send(worker, { type: "cancel", index });
    }
    const progress = {
      ...this.tally(),
      workers: scheduler.workerCount,
      awaited: scheduler.awaited(this.io.now()),
      newlyDone: [...this.newlyDone],
      setAside: scheduler.health.setAside,
    };
    this.newlyDone.clear();
    this.io.report({ type: "progress", progress });
  }

  protected send(worker: ActorId, message: ToWorker): void {
    post(this.actor, POOL_CONTEXT, worker, message);
  }

  private receive(from: ActorId, message: ToMaster): void {
    if (this.actor.isGone(from)) return;
    const node = nodeOf(from);
    if (message instanceof Uint8Array) {
      const report = reportOf(message);
      this.scheduler.report(from, this.hosts.get(node)!, report, this.io.now());
      this.newlyDone.set(node, (this.newlyDone.get(node) ?? 0) + report.results.length);
    } else if (message.type === "piece") return this.io.report({ ...message, worker: from });
    else {
      this.hosts.set(node, message.host);
      if (message.type === "ready") this.scheduler.join(from, message.host);
    }
    this.proceed([from]);
  }

  private learn(event: ToActor): void {
    if (event.type === "nodeDied") {
      this.hosts.delete(event.node);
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
    // Every worker gets one lease before any gets a second.
    while (this.isLeading && workers.length > 0) {
      workers = workers.filter((worker) => {
        const lease = this.scheduler.lease(worker, nowMs);
        if (lease !== undefined) this.grant(worker, lease);
        return lease !== undefined;
      });
    }
  }

  private grant(worker: ActorId, lease: Lease): void {
    const { start, end, isCheck } = lease;
    const saved = isCheck
      ? []
      : this.checkpoints.all.filter(({ index }) => start <= index && index < end);
    const checkpoints = saved.length > 0 ? saved : undefined;
    this.readInputs(
      start,
      end,
      (inputs) => this.send(worker, { type: "lease", ...lease, inputs, checkpoints }),
    );
  }
}

function reportOf(batch: Uint8Array): Report {
  const { parts, ...header } = readBatch(batch);
  const results = parts.map((part) =>
    part.to === THREW
      ? valueOf(part) as Failure
      : part.from === RESUMED
      ? { ...part, isResumed: true }
      : part
  );
  return { ...header, results };
}
