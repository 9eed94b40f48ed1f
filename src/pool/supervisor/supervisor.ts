import { checkNotNested } from "../../runtime/process/supervision.ts";
import { guarded } from "../../runtime/process/stdio.ts";
import { onStatusSignal } from "../../runtime/process/user_signals.ts";
import { STREAMING_FLAGS } from "../../runtime/process/v8_flags.ts";
import { mayRunPrograms } from "../../runtime/sandbox/permissions.ts";
import { forNthNode, isWebSocket, splitMultiaddr } from "../../transport/address.ts";
import type { Invite } from "../../transport/invite.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { FromPoolNode, NodeStart } from "../node/messages.ts";
import type { JobOutcome, JobSpec } from "../protocol.ts";
import { spread, tasksAtOnce } from "../resources/fit.ts";
import { progressOf } from "../status.ts";
import { JobState } from "./job_state.ts";
import { PoolNodes } from "./pool_nodes.ts";
import { counted } from "./progress_display.ts";
import { Reporter } from "./reporter.ts";
import { type JoinPlan, RestartPolicy, type SupervisedNode } from "./restart_policy.ts";
import type { SupervisorSettings } from "./settings.ts";

const INVITE_CONTACTS = 4;

export type SupervisorOutcome = JobOutcome | { status: "left" };

/** What all of a host's nodes are told, beyond what its settings say. */
export type Preparation = Pick<NodeStart, "module" | "codeSnapshot" | "mostWorkers" | "isSigned">;

/**
 * Supervises this host's nodes in a pool. It gives the restart policy real processes, and keeps the
 * job's state and the user informed. As it is, it serves a joiner, whose nodes get the job from the
 * pool. A host that comes by the job in another way overrides `prepare`.
 */
export class PoolSupervisor {
  readonly reporter: Reporter;
  /** Called with each message from this host's nodes, after the supervisor has handled it. */
  readonly listeners = new Set<(message: FromPoolNode) => void>();
  /** Why this host is out of the pool: the job has ended, or this host cannot run it. */
  hasHeardEnd = false;
  isUnusable = false;
  readonly nodes: PoolNodes;
  protected readonly policy: RestartPolicy;
  protected readonly jobState: JobState;
  protected readonly over = Promise.withResolvers<SupervisorOutcome>();
  /** Aborted once the supervisor has ended. */
  protected readonly ended = new AbortController();
  protected isEnding = false;
  protected readonly hostId = crypto.randomUUID();
  private prepared: Preparation | undefined;

  /** `nodes` may have been started ahead of need. */
  constructor(protected readonly settings: SupervisorSettings, nodes?: PoolNodes) {
    const { starter, workers, addresses, outputFile, listenConfig, progress } = settings;
    checkNotNested(starter?.spec.isOpen ? "openPool" : "runJob");
    settings.signal?.throwIfAborted();
    const reporter = this.reporter = new Reporter(settings, this.hostId);
    this.nodes = nodes ?? new PoolNodes({
      count: workers.length,
      module: starter?.module,
      v8Flags: starter?.input ?? outputFile ? STREAMING_FLAGS : undefined,
      output: starter ? reporter.output : guarded(reporter.output),
      listens: listenConfig !== undefined,
    });
    this.jobState = new JobState(settings, this.nodes.files, reporter);
    const policy = this.policy = new RestartPolicy(
      workers.length,
      addresses,
      addresses.length === 0,
      {
        spawn: (node) => this.spawn(node),
        canStart: () => this.prepared !== undefined && !this.isEnding,
        start: (node, plan) => this.start(node, plan),
        send: ({ index }, message) => this.nodes.send(index, message),
        kill: ({ index }) => this.nodes.kill(index),
        // A caller of `runJob` who asked for chaos but not for progress is not told of each kill.
        say: (line, isAboutChaos) => (progress || !isAboutChaos) && reporter.say(line),
      },
    );
    this.nodes.events = {
      message: (index, message) => this.guard(() => this.receive(policy.nodes[index], message)),
      exited: (index, reason, ending) =>
        this.isEnding || this.guard(() => policy.exited(policy.nodes[index], reason, ending)),
    };
  }

  /** An invite with the addresses of some present members, this host's first. */
  get invite(): Invite | undefined {
    const lists = [this.addresses, ...this.policy.contacts];
    const distinct = [...new Map(lists.map((list) => [list.join(), list])).values()];
    const addresses = distinct.filter(({ length }) => length > 0).slice(0, INVITE_CONTACTS).flat();
    return this.settings.listenConfig && { secret: this.settings.listenConfig.secret, addresses };
  }

  /** What the pool runs, once this host knows. */
  get spec(): JobSpec | undefined {
    return this.jobState.manifest?.spec;
  }

  /** Where this host's first node listens. */
  get addresses(): string[] {
    return this.policy.nodes[0].addresses;
  }

  /** Resolves when this host's part is over and all its processes have ended. */
  async run(): Promise<SupervisorOutcome> {
    const { policy } = this;
    const stopListening = onStatusSignal(() => this.reporter.sayStatus());
    let outcome: SupervisorOutcome = { status: "stopped" };
    try {
      this.guard(async () => {
        this.prepared = await this.prepare();
        policy.startWaiting();
      });
      for (const node of policy.nodes) policy.spawn(node);
      outcome = await this.over.promise;
    } finally {
      this.isEnding = true;
      this.ended.abort();
      stopListening();
      await this.close();
      outcome = await this.conclude(outcome).finally(() => this.nodes.files.close());
    }
    return outcome;
  }

  /** Hands back this host's work, and lets the job go on without it. */
  async leave(outcome: SupervisorOutcome = { status: "left" }): Promise<void> {
    if (this.isEnding) return;
    await this.saveTasks();
    this.nodes.broadcast({ type: "leave" });
    await this.endAfter(outcome);
  }

  /** Resolves once the host has all that its nodes need in order to start. They load meanwhile. */
  protected prepare(): Promise<Preparation> {
    return Promise.resolve({});
  }

  protected spawn({ index }: SupervisedNode): void {
    this.nodes.spawn(index);
  }

  protected close(): Promise<unknown> {
    return this.nodes.close();
  }

  /** Called once the nodes have ended, while the host's files can still be read. */
  protected async conclude(outcome: SupervisorOutcome): Promise<SupervisorOutcome> {
    const { jobState, reporter, settings } = this;
    const finished = outcome.status === "done" ? jobState.finish(outcome) : undefined;
    // A journal that cannot be written must not cost the user a finished result.
    await jobState.closeJournal().catch((error) => {
      if (outcome.status !== "failed") reporter.say(messageOf(error));
    });
    try {
      await jobState.closeOutput(finished?.tasks);
    } catch (error) {
      if (!(error instanceof JobFailedError)) throw error;
      if (outcome.status !== "failed") {
        return { status: "failed", message: error.message, exitCode: error.exitCode };
      }
    } finally {
      reporter.close(finished?.failed, this.spec?.study);
    }
    if (outcome.status !== "stopped" || !settings.progress) return finished ?? outcome;
    const { failed: _, ...sofar } = jobState.withValues(jobState.soFar());
    return { status: "stopped", ...sofar };
  }

  protected saveTasks(): Promise<void> {
    this.isEnding = true;
    const ready = this.policy.nodes.filter(({ state }) => state === "ready");
    return this.nodes.saveTasks(ready.map(({ index }) => index), this.settings.graceMs);
  }

  /** Ends once these nodes, or else all, have ended by themselves or have had a short while to. */
  protected async endAfter(outcome: SupervisorOutcome, indexes?: number[]): Promise<void> {
    this.isEnding = true;
    await this.nodes.awaitEnd(indexes);
    this.over.resolve(outcome);
  }

  protected async receive(node: SupervisedNode, message: FromPoolNode): Promise<void> {
    const { jobState, reporter, policy, settings } = this;
    if (message.type === "outcome") {
      // A joiner may hear of the end before it has fetched the job.
      jobState.manifest ??= message.manifest;
      this.hasHeardEnd = true;
      // If the job was ended by another node of this host, that one needs time to tell other hosts.
      const sender = policy.nodes.find(({ id }) => id === message.from);
      if (sender === undefined || sender === node) this.over.resolve(message.outcome);
      else this.endAfter(message.outcome, [sender.index]);
    }
    if (message.type === "snapshot") return await jobState.keep(message.snapshot, node.index);
    if (message.type === "checkpoint") return await jobState.keepCheckpoint(message.checkpoint);
    if (message.type === "printed") return reporter.printed(message);
    if (message.type === "saving" && !this.nodes.isSaving) {
      this.nodes.isSaving = true;
      return reporter.say("waiting for tasks to save their checkpoints");
    }
    if (this.isEnding) return;
    switch (message.type) {
      case "notice":
        return reporter.say(message.text);
      case "settled":
        jobState.checkpoints.prune({ folded: 0, finished: message.indexes });
        break;
      case "ready": {
        this.guard(() => jobState.ready(message.manifest));
        if (settings.starter || settings.output || policy.hasBeenReady) break;
        const { lent, workers: { length: nodes } } = settings;
        const count = spread(tasksAtOnce(message.manifest.spec, lent), nodes)[node.index];
        const workers = counted(count, "worker");
        reporter.say(`joined ${message.manifest.spec.name} with ${workers}`);
        break;
      }
      case "progress":
        reporter.progress(message.progress);
        break;
      case "failed":
        throw new JobFailedError(message.message, message.exitCode);
      case "unusable":
        this.isUnusable = jobState.manifest !== undefined || message.isLasting === true;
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

  /** Whatever goes wrong in the supervisor takes this host out of the pool. */
  private async guard(work: () => unknown): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (this.ended.signal.aborted) return;
      if (!(error instanceof JobFailedError)) this.over.reject(error);
      else this.leave({ status: "failed", message: error.message, exitCode: error.exitCode });
    }
  }

  private start({ index, addresses }: SupervisedNode, plan: JoinPlan): void {
    const { settings, jobState, settings: { listenConfig, name, zone, workers, grants } } = this;
    const portOf = (address?: string): number | undefined =>
      address === undefined ? undefined : splitMultiaddr(address).port;
    const invitedPort = index === 0 ? settings.formerPort : undefined;
    const isStarter = settings.starter !== undefined;
    const hasWorkers = (this.prepared!.mostWorkers ?? workers[index]) > 0;
    jobState.prepare(index);
    this.nodes.send(index, {
      ...plan,
      ...this.prepared,
      type: "start",
      manifest: jobState.manifest,
      snapshot: jobState.snapshot,
      checkpoints: jobState.checkpoints.all,
      graceMs: settings.graceMs,
      python: settings.python,
      lent: { ...settings.lent, nodes: workers.length, index },
      grants,
      childTag: hasWorkers && mayRunPrograms(grants) ? this.nodes.childTag(index) : undefined,
      listenConfig: listenConfig && forNthNode(listenConfig, index),
      // An announced port need not be one on which the node can listen.
      formerPort: (listenConfig?.announce ? undefined : portOf(addresses[0])) ?? invitedPort,
      formerTabPort: portOf(addresses.find(isWebSocket)),
      profile: { id: this.hostId, name, zone, workers: workers[index], canLead: true, isStarter },
    });
  }
}
