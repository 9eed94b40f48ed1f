import type { NodeCore } from "../../runtime/node/core.ts";
import { type ActorId, actorId, GENERATIONS, nodeOf, threadIndexOf } from "../../wire/ids.ts";
import { START_TRIES } from "../../wire/limits.ts";
import type { ActorHost } from "../../runtime/threads/actor_host.ts";
import { tagWithin } from "../children/tags.ts";
import { type ActorCommand, MASTER_THREAD } from "../protocol.ts";
import type { ActorSetup } from "../actor/start_actor.ts";

/**
 * A master ignores the results of a dead worker, so a dismissed one lives until they have arrived.
 */
const DISMISSED_MS = 500;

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
  /** The highest thread index that is to have a worker, and the latest actor at each index. */
  private lastThread = MASTER_THREAD;
  private readonly latest = new Map<number, ActorId>();
  /** For how long each dismissed worker has been idle. */
  private readonly dismissedMs = new Map<ActorId, number>();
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

  /**
   * Starts workers, or dismisses the last ones. Returns false if the ids have run out. Starting a
   * thread takes a while, so each is put to work before the next is started.
   */
  setWorkers(wanted: number): boolean {
    const { spec, facts } = this.setup;
    this.lastThread = MASTER_THREAD + (spec.isOpen ? wanted : Math.min(wanted, facts.total));
    const surplus = [...this.workers].filter((actor) => threadIndexOf(actor) > this.lastThread);
    this.command(surplus, { type: "dismiss" });
    for (let thread = MASTER_THREAD + 1; thread <= this.lastThread; thread++) {
      const latest = this.latest.get(thread);
      if (latest === undefined) this.start(actorId(this.node, thread));
      else if (!this.workers.has(latest) && !this.replace(latest)) return false;
    }
    return true;
  }

  /** A worker that was dismissed has sent its last results. */
  dismissed(actor: ActorId): void {
    if (this.workers.has(actor) && !this.isDismissed(actor)) this.dismissedMs.set(actor, 0);
  }

  isDismissed(actor: ActorId): boolean {
    return this.dismissedMs.has(actor);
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
    for (const [actor, ms] of this.dismissedMs) {
      this.dismissedMs.set(actor, ms + elapsedMs);
      if (ms >= DISMISSED_MS) this.actorHost.end(actor);
    }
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
    for (const table of [this.causes, this.busyMs, this.workers, this.stalls, this.dismissedMs]) {
      table.delete(actor);
    }
    this.setSaving(actor, false);
    return cause;
  }

  /**
   * Starts the next actor at the same thread index, if one is still wanted there. Returns false if
   * the ids there have run out.
   */
  replace(actor: ActorId): boolean {
    const next = actor + actorId(0, 0, 1);
    if (threadIndexOf(actor) > this.lastThread) return true;
    if (next >= actorId(nodeOf(actor), threadIndexOf(actor), GENERATIONS)) return false;
    this.start(next);
    return true;
  }

  private start(actor: ActorId): ActorId {
    const isMaster = threadIndexOf(actor) === MASTER_THREAD;
    if (isMaster) this.master = actor;
    else this.workers.add(actor);
    this.latest.set(threadIndexOf(actor), actor);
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
