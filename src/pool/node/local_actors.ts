import type { NodeCore } from "../../runtime/node/core.ts";
import { type ActorId, actorId, GENERATIONS, nodeOf, threadIndexOf } from "../../wire/ids.ts";
import { START_TRIES } from "../../wire/limits.ts";
import type { ActorHost } from "../../runtime/threads/actor_host.ts";
import { tagWithin } from "../children/tags.ts";
import { type ActorCommand, MASTER_THREAD } from "../protocol.ts";
import type { ActorSetup } from "../actor/start_actor.ts";

/** A node's own master and workers: starts them, times their tasks, and replaces those that end. */
export class LocalActors {
  master: ActorId | undefined;
  /** Where the files of shipped code are. Set it before any actor starts. */
  files: string | undefined;
  /** The folder in which workers run commands, each in a part of its own. */
  scratch: string | undefined;
  readonly workers = new Set<ActorId>();
  /** For each worker that has been at one task for long, the results that it has not sent. */
  readonly stalls = new Map<ActorId, Uint8Array>();
  /** The workers whose tasks save checkpoints, and who waits for them to save their last. */
  private readonly saving = new Set<ActorId>();
  private whenSaved: (() => void)[] = [];
  private followed: ActorId | undefined;
  /** Why an actor is ending, where that is known. */
  private readonly causes = new Map<ActorId, string>();
  /** Under a task timeout, how long each busy worker has been at its task. */
  private readonly busyMs = new Map<ActorId, number>();
  /**
   * For each thread index, how many actors in a row have ended there before they loaded the job.
   */
  private readonly startTries = new Map<number, number>();

  constructor(
    private readonly node: number,
    private readonly core: NodeCore,
    private readonly actorHost: Pick<ActorHost<ActorSetup>, "start" | "end">,
    /** Its `childTag` is the node's. */
    private readonly setup: Omit<ActorSetup, "role">,
  ) {}

  /** Starting a thread takes a while, so each is put to work before the next is started. */
  startWorkers(wanted: number): void {
    const { spec, facts } = this.setup;
    const count = spec.isOpen ? wanted : Math.min(wanted, facts.total);
    for (let at = 1; at <= count; at++) this.start(actorId(this.node, MASTER_THREAD + at));
  }

  /** Tells the workers, and those that start later, whom to work for. */
  follow(master: ActorId): void {
    this.followed = master;
    this.command(this.workers, { type: "follow", master });
  }

  ensureMaster(): ActorId {
    return this.master ?? this.start(actorId(this.node, MASTER_THREAD));
  }

  command(actors: Iterable<ActorId | undefined>, command: ActorCommand): void {
    this.core.inform(
      { type: "order", order: command },
      [...actors].filter((actor) => actor !== undefined),
    );
  }

  started(actor: ActorId): void {
    this.startTries.delete(threadIndexOf(actor));
  }

  /** Whether this actor and its predecessors keep ending before they have loaded the job. */
  cannotStart(actor: ActorId): boolean {
    return (this.startTries.get(threadIndexOf(actor)) ?? 0) >= START_TRIES;
  }

  setBusy(actor: ActorId, isRunning: boolean): void {
    if (isRunning) this.busyMs.set(actor, 0);
    else this.busyMs.delete(actor);
  }

  setSaving(actor: ActorId, isSaving: boolean): void {
    if (isSaving) this.saving.add(actor);
    else this.saving.delete(actor);
    if (this.saving.size === 0) { for (const done of this.whenSaved.splice(0)) done(); }
  }

  /** Returns whether any task saves checkpoints. If so, `done` is called once all have saved. */
  stopWorkers(done: () => void): boolean {
    this.core.inform({ type: "leave" });
    if (this.saving.size > 0) this.whenSaved.push(done);
    return this.saving.size > 0;
  }

  tick(elapsedMs: number): void {
    const limitMs = this.setup.spec.taskTimeoutMs!;
    for (const [actor, ms] of this.busyMs) {
      if (ms <= limitMs) this.busyMs.set(actor, ms + elapsedMs);
      else this.end(actor, `It ran for longer than the task timeout of ${limitMs} ms`);
    }
  }

  end(actor: ActorId, cause: string): void {
    this.causes.set(actor, cause);
    this.actorHost.end(actor);
  }

  /** Forgets an actor that has ended, and says why it did. */
  remove(actor: ActorId, reason: string): string {
    const cause = this.causes.get(actor) ??
      (this.cannotStart(actor)
        ? `The last time, ${reason}`
        : `It brought down its worker: ${reason}`);
    for (const table of [this.causes, this.busyMs, this.workers, this.stalls]) table.delete(actor);
    this.setSaving(actor, false);
    return cause;
  }

  /**
   * Starts the next actor at the same thread index. Returns undefined if the ids there have run
   * out.
   */
  replace(actor: ActorId): ActorId | undefined {
    const next = actor + actorId(0, 0, 1);
    return next < actorId(nodeOf(actor), threadIndexOf(actor), GENERATIONS)
      ? this.start(next)
      : undefined;
  }

  private start(actor: ActorId): ActorId {
    const isMaster = threadIndexOf(actor) === MASTER_THREAD;
    if (isMaster) this.master = actor;
    else this.workers.add(actor);
    this.startTries.set(threadIndexOf(actor), (this.startTries.get(threadIndexOf(actor)) ?? 0) + 1);
    this.core.addActor(actor);
    this.actorHost.start(actor, {
      ...this.setup,
      files: this.files,
      childTag: this.setup.childTag && tagWithin(this.setup.childTag, actor),
      scratch: this.scratch && `${this.scratch}/${threadIndexOf(actor)}`,
      pages: isMaster ? this.setup.pages : {},
      role: isMaster ? "master" : "worker",
    });
    if (!isMaster && this.followed !== undefined) {
      this.command([actor], { type: "follow", master: this.followed });
    }
    return actor;
  }
}
