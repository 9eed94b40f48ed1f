import { CodeSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { pickOne, startChaos } from "../../runtime/process/supervision.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { LOOPBACK } from "../../transport/address.ts";
import { setDeadline } from "../../wire/deadline.ts";
import { messageOf } from "../../wire/errors.ts";
import { kindOf } from "../kinds.ts";
import type { FromPoolNode } from "../node/messages.ts";
import type { ActorCommand, JobOutcome, Manifest, Planned } from "../protocol.ts";
import { bundle, planOfCommands } from "./job_plan.ts";
import type { LaunchedHosts, LaunchedSettings } from "./launched_hosts.ts";
import type { SupervisedNode } from "./restart_policy.ts";
import { PoolSupervisor, type Preparation } from "./supervisor.ts";

const SLOW_START_MS = 5000;

/** The supervisor on the host that starts a job. It plans the job, launches other hosts, and may end it. */
export class StartingSupervisor extends PoolSupervisor {
  /** The answer of the first node, which evaluates the job's module. */
  private readonly planned = Promise.withResolvers<Planned & { type: "planned" }>();
  private isPlanned = false;
  private planning: Promise<void> | undefined;
  private launched: LaunchedHosts | undefined;
  private codeSnapshot: CodeSnapshot | undefined;

  /** The job as this host has it, once it has been planned. */
  get job(): { manifest: Manifest | undefined; blobs: Storage } {
    return { manifest: this.jobState.manifest, blobs: this.nodes.files.blobs };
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
    if (node !== undefined) this.nodes.send(node.index, { type: "end", outcome });
    this.endAfter(outcome, node === undefined ? [] : [node.index]);
  }

  /** Passes a command to the master, if it is on this host. */
  command(command: ActorCommand): void {
    if (command.type === "cancel") {
      this.jobState.checkpoints.prune({ folded: 0, finished: [command.index] });
    }
    this.nodes.send(this.policy.leader?.index ?? -1, { type: "order", order: command });
  }

  protected override async prepare(): Promise<Preparation> {
    const { policy, jobState, ended: { signal: ended }, settings: { signal, chaosMs, journal } } =
      this;
    const starter = this.settings.starter!;
    signal?.addEventListener("abort", () => this.end({ status: "stopped" }), { signal: ended });
    const kill = (): void => policy.chaosKill(jobState.snapshot?.done ?? 0, pickOne(policy.nodes)!);
    if (chaosMs !== undefined) ended.addEventListener("abort", startChaos(chaosMs, kill));
    const { misfit } = this.settings;
    if (misfit !== undefined) {
      this.reporter.say(`warning: this host runs no task itself: ${misfit}`);
    }
    if (kindOf(starter.spec) === "module") this.freezeCode();
    const bundling = bundle(starter, journal !== undefined).then(async (bundled) => {
      if (this.settings.launched) await this.launch(this.settings.launched);
      return bundled;
    });
    // If the job does not load, the planner reports that more clearly than the bundler would.
    bundling.catch(() => {});
    const planned = starter.spec.command ? planOfCommands(starter) : await this.planned.promise;
    const bundled = await bundling;
    if (!this.isEnding) await (this.planning = jobState.plan(planned, bundled, ended));
    return { module: starter.module, codeSnapshot: this.codeSnapshot?.folder };
  }

  protected override spawn(node: SupervisedNode): void {
    super.spawn(node);
    const { starter, journal, workers, python } = this.settings;
    const { module, spec, ships, input, grid } = starter!;
    if (module === undefined || this.isPlanned || node.index > 0) return;
    const request = {
      module,
      codeSnapshot: this.codeSnapshot?.folder,
      spec,
      isCompared: ships || journal !== undefined,
      hasInput: (input ?? grid) !== undefined,
      python,
    };
    const childTag = this.nodes.childTag(0);
    this.nodes.send(0, { type: "plan", request, workers: workers[0], childTag });
    const slow = `still loading ${spec.name} and evaluating its tasks`;
    const warn = (): unknown => this.jobState.manifest ?? this.reporter.say(slow);
    this.ended.signal.addEventListener("abort", setDeadline(warn, SLOW_START_MS));
  }

  protected override receive(node: SupervisedNode, message: FromPoolNode): Promise<void> {
    if (message.type === "ready") this.launched?.invite(() => this.invite!);
    if (message.type === "planned") {
      this.isPlanned = true;
      this.planned.resolve(message);
    }
    return super.receive(node, message);
  }

  protected override async close(): Promise<void> {
    await Promise.all([super.close(), this.launched?.close(0)]);
    // Planning writes to the host's files, which are about to be closed.
    await this.planning?.catch(() => {});
    this.codeSnapshot?.remove();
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
}
