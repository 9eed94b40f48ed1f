import type { NodeCore } from "../../runtime/node/core.ts";
import { type ActorId, actorId, GENERATIONS, threadIndexOf } from "../../wire/ids.ts";
import { START_TRIES } from "../../wire/limits.ts";
import type { ActorExtras } from "../../runtime/threads/actor_host.ts";
import { checkpointRoom } from "../checkpoints/room.ts";
import { tagWithin } from "../children/tags.ts";
import { kindOf, runsInWorker } from "../kinds.ts";
import {
  type ActorCommand,
  type ActorReport,
  BLOBS_FOR,
  type Host,
  type Manifest,
  MASTER_THREAD,
  PAGED_BLOBS,
} from "../protocol.ts";
import { LIKELY_OUT_OF_MEMORY } from "../resources/fit.ts";
import { taskCount } from "../study/study.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";
import type { MemberIo, MemberMessage, MemberSetup } from "./messages.ts";

/**
 * A master ignores the results of a dead worker, so a dismissed one lives until they have arrived.
 */
const DISMISSED_MS = 500;

/**
 * The blobs that a role needs. The starter's own actors import the module, and need no code. The files
 * of a module are unpacked by its node.
 */
export function blobsFor(
  { blobs, spec }: Manifest,
  role: ActorSetup["role"],
  isShipped: boolean,
): ActorExtras["blobs"] {
  const isNeeded = (name: string): boolean =>
    name === "code" ? isShipped : name !== "files" || kindOf(spec) !== "module";
  return BLOBS_FOR[role].flatMap((name) =>
    blobs[name] && isNeeded(name) ? [[name, blobs[name]]] : []
  );
}

/** The care of a node's own master and workers: starts them, times their tasks, and replaces those that end. */
export class LocalActors {
  master: ActorId | undefined;
  private readonly host: Host;
  private readonly workers = new Set<ActorId>();
  /** For each worker that has been at one task for long, the results that it has not sent. */
  private readonly stalls = new Map<ActorId, Uint8Array>();
  /** The workers whose tasks save checkpoints, and who waits for them to save their last. */
  private readonly saving = new Set<ActorId>();
  private whenSaved: (() => void)[] = [];
  /** How many workers there are to be, and the latest actor at each thread index. */
  private wanted = 0;
  private readonly latest = new Map<number, ActorId>();
  /** The workers that have been told to take no more tasks. */
  private readonly surplus = new Set<ActorId>();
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
    private readonly core: NodeCore,
    private readonly setup: MemberSetup,
    private readonly io: Pick<MemberIo, "actorHost" | "processes" | "event">,
    private readonly toMasterNode: (message: MemberMessage) => void,
  ) {
    const { id, name, isStarter } = setup.profile;
    this.host = { id, name, isStarter };
  }

  get workerIds(): ActorId[] {
    return [...this.workers];
  }

  /** Starts workers, or dismisses some. Returns false if the ids have run out. */
  setWorkers(wanted: number): boolean {
    const { spec, facts } = this.setup.manifest;
    this.wanted = Math.min(wanted, spec.isOpen ? Infinity : taskCount(facts.total, spec.study));
    this.dismissSurplus();
    return this.startMissing();
  }

  /** A worker at a long task keeps its core until that ends or is saved, so the others go first. */
  private dismissSurplus(): void {
    const { workers, surplus, stalls, wanted } = this;
    const dismiss = (candidates: ActorId[], count: number): void => {
      const chosen = candidates.filter((actor) => !surplus.has(actor)).slice(0, Math.max(0, count));
      for (const actor of chosen) surplus.add(actor);
      if (chosen.length > 0) this.command(chosen, { type: "dismiss" });
    };
    const quick = [...workers].reverse().filter((actor) => !stalls.has(actor));
    dismiss(quick, workers.size - wanted - quick.filter((actor) => surplus.has(actor)).length);
    dismiss([...workers], workers.size - wanted - surplus.size);
    const isHeldUp = workers.size > wanted && [...surplus].some((actor) => stalls.has(actor));
    if (isHeldUp) this.command(workers, { type: "dismissCopy" });
  }

  /** A dismissed worker counts until it has ended. Returns false if the ids have run out. */
  private startMissing(): boolean {
    const { workers, setup: { id, mostWorkers } } = this;
    for (let thread = MASTER_THREAD + 1; workers.size < this.wanted; thread++) {
      const latest = this.latest.get(thread);
      if (latest === undefined) this.start(actorId(id, thread));
      else if (!workers.has(latest) && !this.startAfter(latest)) return false;
    }
    if (mostWorkers !== undefined) this.io.event({ type: "workers", count: workers.size });
    return true;
  }

  /** The node is about to kill a worker's processes. `cause` is the rest of a sentence about them. */
  blameMemory(worker: ActorId, serial: number | undefined, cause: string): void {
    if (runsInWorker(this.setup.manifest.spec)) this.end(worker, `It ${cause}`);
    else if (serial !== undefined) this.command([worker], { type: "killed", serial, cause });
  }

  /** Takes those of an actor's reports that are about the actor itself. */
  receive(actor: ActorId, report: ActorReport): void {
    switch (report.type) {
      case "started":
        return void this.startTries.delete(threadIndexOf(actor));
      case "running":
        return void (report.isRunning ? this.busyMs.set(actor, 0) : this.busyMs.delete(actor));
      case "saving":
        return this.setSaving(actor, report.isSaving);
      case "crashed":
        return this.end(actor, report.message);
      case "launched":
        return this.io.processes?.watch(actor, report.serial, report.group);
      case "tryEnded":
        return this.io.processes?.reap(actor, report.serial);
      case "terminate":
        return this.io.processes?.terminate(actor);
      case "inspect":
        return void this.io.processes?.inspect(actor, report)
          .then((found) => this.command([actor], { type: "inspected", found }));
      case "dismissed":
        if (this.workers.has(actor) && !this.dismissedMs.has(actor)) this.dismissedMs.set(actor, 0);
    }
  }

  /** A worker has been at one task for long, with these results unsent, or has now gone on. */
  stalled(actor: ActorId, batch: Uint8Array | undefined): void {
    if (batch === undefined || !this.workers.has(actor)) return void this.stalls.delete(actor);
    this.stalls.set(actor, batch);
    this.toMasterNode({ type: "stalled", actor, host: this.host, batch });
  }

  /** Tells a new master which long tasks run here. */
  repeatStalls(): void {
    for (const [actor, batch] of this.stalls) this.stalled(actor, batch);
  }

  /** Tells the workers, and those that start later, whom to work for. */
  follow(master: ActorId): void {
    this.followed = master;
    this.command(this.workers, { type: "follow", master });
  }

  ensureMaster(): ActorId {
    return this.master ?? this.start(actorId(this.setup.id, MASTER_THREAD));
  }

  command(actors: Iterable<ActorId | undefined>, command: ActorCommand): void {
    this.core.inform(
      { type: "order", order: command },
      [...actors].filter((actor) => actor !== undefined),
    );
  }

  /** Whether this actor and its predecessors keep ending before they have loaded the job. */
  cannotStart(actor: ActorId): boolean {
    return (this.startTries.get(threadIndexOf(actor)) ?? 0) >= START_TRIES;
  }

  private setSaving(actor: ActorId, isSaving: boolean): void {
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
    if (this.workers.size > this.wanted) this.dismissSurplus();
    for (const [actor, ms] of this.dismissedMs) {
      this.dismissedMs.set(actor, ms + elapsedMs);
      if (ms >= DISMISSED_MS) this.io.actorHost.end(actor);
    }
    const limitMs = this.setup.manifest.spec.taskTimeoutMs!;
    for (const [actor, ms] of this.busyMs) {
      if (ms <= limitMs) this.busyMs.set(actor, ms + elapsedMs);
      else this.end(actor, `It ran for longer than the task timeout of ${limitMs} ms`);
    }
  }

  private end(actor: ActorId, cause: string): void {
    this.causes.set(actor, cause);
    this.io.actorHost.end(actor);
  }

  /** Makes an actor's end known, and returns its cause. */
  remove(actor: ActorId, reason: string): string {
    const isBlamed = this.workers.has(actor) && !this.dismissedMs.has(actor);
    const cause = this.causes.get(actor) ??
      (this.cannotStart(actor)
        ? `The last time, ${reason}`
        : `It brought down its worker: ${reason}${
          reason.endsWith("SIGKILL") ? `, ${LIKELY_OUT_OF_MEMORY}` : ""
        }`);
    const { causes, busyMs, workers, surplus, stalls, dismissedMs } = this;
    for (const table of [causes, busyMs, workers, surplus, stalls, dismissedMs]) {
      table.delete(actor);
    }
    this.setSaving(actor, false);
    this.io.processes?.reap(actor);
    // The master must have the cause before it hears of the death, or it would not blame the task.
    // Both messages use one ordered link, so sending this one first is enough.
    if (isBlamed) this.toMasterNode({ type: "crashCause", actor, message: cause });
    this.core.actorDied(actor);
    return cause;
  }

  /** Starts another actor, if one is still wanted. Returns false if the ids have run out. */
  replace(actor: ActorId): boolean {
    return threadIndexOf(actor) === MASTER_THREAD ? this.startAfter(actor) : this.startMissing();
  }

  /** Starts the next actor at the same thread index, unless the ids there have run out. */
  private startAfter(actor: ActorId): boolean {
    const next = actor + actorId(0, 0, 1);
    if (next >= actorId(this.setup.id, threadIndexOf(actor), GENERATIONS)) return false;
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
    const { manifest, manifest: { spec, facts, blobs }, profile, mostWorkers } = this.setup;
    const { module, codeSnapshot, childTag, files, folder, scratch, graceMs, python } = this.setup;
    const isModule = kindOf(spec) === "module";
    const role = isMaster ? "master" : "worker";
    const pages = PAGED_BLOBS.flatMap((name) =>
      isMaster && blobs[name] ? [[name, blobs[name].pages]] : []
    );
    this.io.actorHost.start(actor, {
      role,
      spec,
      facts,
      host: this.host,
      hasWorkers: profile.workers > 0 && mostWorkers === undefined,
      snapshotBytes: checkpointRoom(spec, this.setup.lent),
      pages: Object.fromEntries(pages),
      module,
      codeSnapshot,
      files: files?.(manifest),
      childTag: childTag && tagWithin(childTag, actor),
      scratch: runsInWorker(spec) ? undefined : scratch && `${scratch()}/${threadIndexOf(actor)}`,
      graceMs,
      python,
    }, {
      blobs: blobsFor(manifest, role, module === undefined),
      isWatched: !isMaster,
      cwd: isModule ? folder?.(manifest) : undefined,
    });
    if (!isMaster && this.followed !== undefined) {
      this.command([actor], { type: "follow", master: this.followed });
    }
    return actor;
  }
}
