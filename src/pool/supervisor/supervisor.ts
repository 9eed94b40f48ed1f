import { NodeProcess } from "../../runtime/process/node_process.ts";
import { STREAMING_FLAGS } from "../../runtime/process/v8_flags.ts";
import { CodeSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { removeAbandonedFolders } from "../../runtime/sandbox/private_folder.ts";
import { guarded } from "../../runtime/process/stdio.ts";
import {
  checkNotNested,
  pickOne,
  presentFolder,
  startChaos,
} from "../../runtime/process/supervision.ts";
import { onStatusSignal } from "../../runtime/process/user_signals.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { forNthNode, isWebSocket, LOOPBACK, splitMultiaddr } from "../../transport/address.ts";
import type { Invite } from "../../transport/invite.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { counted } from "./progress_display.ts";
import { planOfCommands } from "./job_plan.ts";
import type { SupervisorSettings } from "./settings.ts";
import { HostFiles } from "../blobs/host_files.ts";
import { type Bundled, JobState } from "./job_state.ts";
import type { HeldJob } from "./held_job.ts";
import type { LaunchedHosts, LaunchedSettings } from "./launched_hosts.ts";
import { Reporter } from "./reporter.ts";
import type { FromPoolNode, ToPoolNode } from "../node/messages.ts";
import { type JoinPlan, RestartPolicy, type SupervisedNode } from "./restart_policy.ts";
import type { ActorCommand, JobOutcome, Manifest, Planned, Segment } from "../protocol.ts";
import { progressOf } from "../status.ts";

const SLOW_START_MS = 5000;
const INVITE_CONTACTS = 4;

export type SupervisorOutcome = JobOutcome | { status: "left" };

/**
 * Supervises this host's nodes in a pool, whether it starts the pool or joins one. It gives the
 * restart policy real processes, and keeps the job's state and the user informed.
 */
export class PoolSupervisor {
  readonly reporter: Reporter;
  /** Called with each message from this host's nodes, after the supervisor has handled it. */
  readonly listeners = new Set<(message: FromPoolNode) => void>();
  /** Why this host is out of the pool: the job has ended, or this host cannot run it. */
  hasHeardEnd = false;
  isUnusable = false;
  private launched: LaunchedHosts | undefined;
  private readonly policy: RestartPolicy;
  /** The process of each node, by its index. */
  private readonly children: NodeProcess<FromPoolNode, ToPoolNode>[] = [];
  private readonly files: HostFiles;
  private readonly jobState: JobState;
  private readonly over = Promise.withResolvers<SupervisorOutcome>();
  private readonly cleanUps: (() => void)[] = [];
  private readonly hostId = crypto.randomUUID();
  private readonly cwd = presentFolder();
  private held: HeldJob | undefined;
  private codeSnapshot: CodeSnapshot | undefined;
  private bundled: Bundled | undefined;
  /** Stops the reading of the input. */
  private readonly stopPlanning = new AbortController();
  /** For each node that has been asked to save its tasks, what to call when it has. */
  private readonly whenSaved = new Map<number, () => void>();
  private isSaving = false;
  private planning: Promise<void> | undefined;
  private bundling: Promise<void> | undefined;
  private isEnding = false;

  constructor(private readonly settings: SupervisorSettings) {
    const { starter, workers, addresses } = settings;
    checkNotNested(starter?.spec.isOpen ? "openPool" : "runJob");
    const expectsToLead = starter !== undefined || settings.awaitsJob === true;
    this.policy = new RestartPolicy(workers.length, addresses, expectsToLead, {
      spawn: (node) => this.spawn(node),
      canStart: () =>
        this.bundled !== undefined && !this.isEnding &&
        (this.jobState.manifest !== undefined || !(starter || settings.awaitsJob)),
      start: (node, plan) => this.start(node, plan),
      send: ({ index }, message) => this.children[index]?.send(message),
      kill: ({ index }) => void this.children[index].kill(),
      // A caller of `runJob` who asked for chaos but not for progress is not told of each kill.
      say: (line, isAboutChaos) => (settings.progress || !isAboutChaos) && this.reporter.say(line),
    });
    settings.signal?.throwIfAborted();
    this.files = new HostFiles(workers.length);
    this.reporter = new Reporter(settings, this.hostId);
    this.jobState = new JobState(settings, this.files, this.reporter);
  }

  /** An invite with the addresses of some present members, this host's first. */
  get invite(): Invite | undefined {
    const lists = [this.policy.nodes[0].addresses, ...this.policy.contacts];
    const distinct = [...new Map(lists.map((list) => [list.join(), list])).values()];
    const addresses = distinct.filter(({ length }) => length > 0).slice(0, INVITE_CONTACTS).flat();
    return this.settings.listenConfig && { secret: this.settings.listenConfig.secret, addresses };
  }

  /** Where this host's first node listens. */
  get addresses(): string[] {
    return this.policy.nodes[0].addresses;
  }

  /** The job as this host has it, once it has been planned or fetched. */
  get job(): { manifest: Manifest | undefined; blobs: Storage } {
    return { manifest: this.jobState.manifest, blobs: this.files.blobs };
  }

  /** Resolves when this host's part is over and all its processes have ended. */
  async run(): Promise<SupervisorOutcome> {
    const { policy, settings: { signal, chaosMs } } = this;
    const stop = (): void => this.end({ status: "stopped" });
    signal?.addEventListener("abort", stop);
    this.cleanUps.push(onStatusSignal(() => this.reporter.sayStatus()));
    let outcome: SupervisorOutcome = { status: "stopped" };
    try {
      this.bundling = this.jobState.bundle().then(async (bundled) => {
        if (this.settings.launched) await this.launch(this.settings.launched);
        this.bundled = bundled;
      });
      if (this.settings.starter?.module !== undefined) this.freezeCode();
      for (const node of policy.nodes) policy.spawn(node);
      // If the job does not load, the planner reports that more clearly than the bundler would.
      if (this.settings.starter) this.bundling.catch(() => {});
      else this.guard(() => this.bundling!.then(() => policy.startWaiting()));
      if (this.settings.starter?.spec.command) {
        this.guard(() => this.plan(planOfCommands(this.settings.starter!)));
      }
      const kill = (): void =>
        policy.chaosKill(this.jobState.snapshot?.done ?? 0, pickOne(policy.nodes)!);
      if (chaosMs !== undefined) this.cleanUps.push(startChaos(chaosMs, kill));
      outcome = await this.over.promise;
    } finally {
      this.isEnding = true;
      this.stopPlanning.abort();
      signal?.removeEventListener("abort", stop);
      for (const cleanUp of this.cleanUps) cleanUp();
      await Promise.all([...this.children.map((child) => child.kill()), this.launched?.close(0)]);
      // Planning writes to the host's files, which are about to be closed.
      if (this.bundled !== undefined) await this.planning?.catch(() => {});
      this.codeSnapshot?.remove();
      if (this.settings.starter?.module === undefined) removeAbandonedFolders();
      outcome = await this.conclude(outcome).finally(() => this.files.close());
    }
    return outcome;
  }

  /** Ends the job on every host. With a journal, a stop first waits for this host's checkpoints. */
  end(outcome: JobOutcome): void {
    if (outcome.status === "stopped" && this.settings.journal !== undefined && !this.isEnding) {
      return void this.saveTasks().then(() => this.end(outcome));
    }
    // If no node is ready, tell a replacement that is starting. It passes the end on once it has
    // joined.
    const { nodes, hasBeenReady } = this.policy;
    const node = nodes.find(({ state }) => state === "ready") ??
      nodes.find(({ state }) => state === "starting" && hasBeenReady);
    const told = node === undefined ? [] : [this.children[node.index]];
    for (const child of told) child.send({ type: "end", outcome });
    this.endWithin(outcome, told);
  }

  /** Hands back this host's work, and lets the job go on without it. */
  leave(outcome: SupervisorOutcome = { status: "left" }): void {
    if (this.isEnding) return;
    this.saveTasks().then(() => {
      for (const child of this.children) child.send({ type: "leave" });
      this.endWithin(outcome, this.children);
    });
  }

  /** Ends this host's part at once, since the job is over. */
  abandon(): void {
    this.isEnding = true;
    this.over.resolve({ status: "left" });
  }

  /** Gives the job to a supervisor that `awaitsJob`. */
  take(job: HeldJob): void {
    const { settings, jobState, policy, stopPlanning } = this;
    const { secret, relay, takesTabs, addresses } = this.held = job;
    Object.assign(settings.listenConfig!, { secret, relay, takesTabs });
    settings.addresses.push(...addresses);
    this.guard(() => jobState.hold(job, stopPlanning.signal).then(() => policy.startWaiting()));
  }

  /** For a held job. A worker that is no longer wanted first finishes its task, or saves it. */
  setWorkers(count: number): void {
    this.settings.workers[0] = count;
    this.children[0]?.send({ type: "workers", count });
  }

  /** While it is held, a node that prints waits. */
  holdOutput(isHeld: boolean): void {
    this.children.forEach((child) => child.holdOutput(isHeld));
  }

  /** Names a node of this job that may be in another partition. */
  introduce(addresses: string[]): void {
    for (const child of this.children) child.send({ type: "sibling", addresses });
  }

  /** Some results from task `start` on, if this host has any. */
  resultsFrom(start: number): Segment | undefined {
    const [segment] = this.isEnding ? [] : this.jobState.segmentsFrom(start);
    return segment;
  }

  /** Passes a command to the master, if it is on this host. */
  command(command: ActorCommand): void {
    if (command.type === "cancel") {
      this.jobState.checkpoints.prune({ folded: 0, finished: [command.index] });
    }
    this.children[this.policy.leader?.index ?? -1]?.send({ type: "order", order: command });
  }

  private async conclude(outcome: SupervisorOutcome): Promise<SupervisorOutcome> {
    const { jobState, reporter, settings } = this;
    const finished = outcome.status === "done" ? jobState.finish(outcome) : undefined;
    // A journal that cannot be written must not cost the user a finished result.
    await jobState.closeJournal().catch((error) => {
      if (outcome.status !== "failed") reporter.say(messageOf(error));
    });
    if (finished) await this.held?.finished(finished, jobState.segmentsFrom(0, finished.tasks));
    try {
      await jobState.closeOutput(finished?.tasks);
    } catch (error) {
      if (!(error instanceof JobFailedError)) throw error;
      if (outcome.status !== "failed") {
        return { status: "failed", message: error.message, exitCode: error.exitCode };
      }
    } finally {
      reporter.close(finished?.failed);
    }
    return outcome.status === "stopped" && settings.progress
      ? jobState.soFar()
      : finished ?? outcome;
  }

  /** Stops this host's workers. Resolves once their tasks have saved their checkpoints, or in time. */
  private async saveTasks(): Promise<void> {
    this.isEnding = true;
    const { graceMs } = this.settings;
    const saved = this.policy.nodes.filter(({ state }) => state === "ready").map(({ index }) =>
      new Promise<void>((resolve) => {
        this.whenSaved.set(index, resolve);
        this.children[index].closed.then(resolve);
        this.children[index].send({ type: "save" });
      })
    );
    const { promise: late, resolve } = Promise.withResolvers<void>();
    const timers = [
      // A node that is frozen never answers, and is waited for only if it is known to have to save.
      setTimeout(() => this.isSaving || resolve(), LEAVE_GRACE_MS),
      setTimeout(resolve, graceMs + LEAVE_GRACE_MS),
    ];
    this.cleanUps.push(() => timers.forEach(clearTimeout));
    await Promise.race([Promise.all(saved), late]);
  }

  private freezeCode(): void {
    try {
      this.codeSnapshot = new CodeSnapshot();
    } catch (error) {
      this.reporter.say(
        `warning: workers that start later will load the job as it is then. ${messageOf(error)}`,
      );
    }
  }

  private plan(planned: Planned & { type: "planned" }): Promise<void> {
    return this.planning = this.bundling!.then(async () => {
      if (this.isEnding) return;
      await this.jobState.plan(planned, this.bundled!, this.stopPlanning.signal);
      this.policy.startWaiting();
    });
  }

  private async launch(settings: LaunchedSettings): Promise<void> {
    const { LaunchedHosts } = await import("./launched_hosts.ts");
    if (this.isEnding) return;
    this.launched = new LaunchedHosts(settings, this.reporter.output, (reason) => {
      const { workers, inviteFile } = this.settings;
      if (inviteFile !== undefined || workers.some((count) => count > 0)) return;
      this.end({ status: "failed", message: `No host can run the job. ${reason}`, exitCode: 1 });
    });
    const seen = await this.launched.start();
    this.settings.listenConfig!.listen = settings.listening.listen ?? seen ?? LOOPBACK;
  }

  /** Ends once the processes in `waitedFor` have closed, or after a short while. */
  private endWithin(outcome: SupervisorOutcome, waitedFor: { closed: Promise<void> }[]): void {
    this.isEnding = true;
    const timer = setTimeout(() => this.over.resolve(outcome), LEAVE_GRACE_MS);
    this.cleanUps.push(() => clearTimeout(timer));
    Promise.all(waitedFor.map(({ closed }) => closed)).then(() => this.over.resolve(outcome));
  }

  /** Whatever goes wrong in the supervisor takes this host out of the pool. */
  private async guard(work: () => unknown): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (this.stopPlanning.signal.aborted) return;
      if (!(error instanceof JobFailedError)) this.over.reject(error);
      else this.leave({ status: "failed", message: error.message, exitCode: error.exitCode });
    }
  }

  private spawn(node: SupervisedNode): void {
    const { starter, listenConfig, journal, workers } = this.settings;
    const child: NodeProcess<FromPoolNode, ToPoolNode> = this.children[node.index] =
      new NodeProcess({
        entry: ownFile("pool_node"),
        module: starter?.module,
        cwd: this.cwd,
        v8Flags: starter?.input ?? this.settings.outputFile ? STREAMING_FLAGS : undefined,
        inherits: this.files.descriptorsFor(node.index),
        output: starter ? this.reporter.output : guarded(this.reporter.output),
        message: (message) =>
          this.children[node.index] === child && this.guard(() => this.receive(node, message)),
        exited: (reason, ending) =>
          this.isEnding || this.guard(() => this.policy.exited(node, reason, ending)),
      });
    if (starter?.module !== undefined && !this.planning && node.index === 0) {
      const { module, spec, ships, input } = starter;
      const request = {
        module,
        codeSnapshot: this.codeSnapshot?.folder,
        spec,
        isCompared: ships || journal !== undefined,
        hasInput: input !== undefined,
      };
      child.send({ type: "plan", request, hasWorkers: workers[0] > 0 });
      const slow = `still loading ${spec.name} and evaluating its tasks`;
      const warn = (): unknown => this.jobState.manifest ?? this.reporter.say(slow);
      const timer = setTimeout(warn, SLOW_START_MS);
      this.cleanUps.push(() => clearTimeout(timer));
    }
    if (listenConfig !== undefined) child.send({ type: "prepare" });
  }

  private start({ index, addresses }: SupervisedNode, plan: JoinPlan): void {
    const { settings, jobState, settings: { listenConfig, name, zone, workers } } = this;
    const portOf = (address?: string): number | undefined =>
      address === undefined ? undefined : splitMultiaddr(address).port;
    const invitedPort = index === 0 ? settings.formerPort : undefined;
    const isStarter = settings.starter !== undefined;
    jobState.prepare(index);
    this.children[index].send({
      ...plan,
      type: "start",
      manifest: jobState.manifest,
      isHeld: this.held !== undefined,
      snapshot: jobState.snapshot,
      checkpoints: jobState.checkpoints.all,
      graceMs: settings.graceMs,
      codeSnapshot: this.codeSnapshot?.folder,
      listenConfig: listenConfig && forNthNode(listenConfig, index),
      // An announced port need not be one on which the node can listen.
      formerPort: (listenConfig?.announce ? undefined : portOf(addresses[0])) ?? invitedPort,
      formerTabPort: portOf(addresses.find(isWebSocket)),
      sandbox: this.bundled!.sandbox,
      profile: { id: this.hostId, name, zone, workers: workers[index], canLead: true, isStarter },
    });
  }

  private async receive(node: SupervisedNode, message: FromPoolNode): Promise<void> {
    const { jobState, reporter, policy, settings } = this;
    if (message.type === "outcome") {
      // A joiner may hear of the end before it has fetched the job.
      jobState.manifest ??= message.manifest;
      this.hasHeardEnd = true;
      // If the job was ended by another node of this host, that one needs time to tell other hosts.
      const sender = policy.nodes.find(({ id }) => id === message.from);
      if (sender === undefined || sender === node) this.over.resolve(message.outcome);
      else this.endWithin(message.outcome, [this.children[sender.index]]);
    }
    if (message.type === "snapshot") return await jobState.keep(message.snapshot, node.index);
    if (message.type === "checkpoint") return await jobState.keepCheckpoint(message.checkpoint);
    if (message.type === "printed") return reporter.printed(message);
    if (message.type === "saved") {
      // A node that was not asked to save has had a SIGTERM of its own.
      if (!this.whenSaved.has(node.index)) this.children[node.index].send({ type: "leave" });
      return this.whenSaved.get(node.index)?.();
    }
    if (message.type === "saving" && !this.isSaving) {
      this.isSaving = true;
      return reporter.say("waiting for tasks to save their checkpoints");
    }
    if (this.isEnding) return;
    switch (message.type) {
      case "planned":
        return await this.plan(message);
      case "notice":
        return reporter.say(message.text);
      case "settled":
        jobState.checkpoints.prune({ folded: 0, finished: message.indexes });
        break;
      case "ready": {
        this.guard(() => jobState.ready(message.manifest));
        this.launched?.invite(() => this.invite!);
        if (settings.starter || settings.output || policy.hasBeenReady) break;
        const workers = counted(settings.workers[node.index], "worker");
        reporter.say(`joined ${message.manifest.spec.name} with ${workers}`);
        break;
      }
      case "progress":
        reporter.progress(message.progress);
        break;
      case "failed":
        throw new JobFailedError(message.message, message.exitCode);
      case "unusable":
        this.isUnusable = jobState.manifest !== undefined;
        throw new JobFailedError(message.message);
    }
    policy.receive(node, message);
    if (message.type === "status") {
      reporter.status(message.status);
      // If the leader is on this host, show its own progress reports, which come more often.
      if (policy.leader === undefined) reporter.progress(progressOf(message.status));
    }
    const mayHaveMoved = message.type === "ready" || message.type === "status";
    if (mayHaveMoved && policy.hasBeenReady && this.invite) reporter.invite(this.invite);
    for (const listener of this.listeners) listener(message);
  }
}
