import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import type { Place } from "../../collectives/layout.ts";
import { withPort } from "../../transport/address.ts";
import { JobFailedError, SkeinError } from "../../wire/errors.ts";
import { type ActorId, type NodeId, nodeOf, programOf, worldContext } from "../../wire/ids.ts";
import { setDeadline } from "../../wire/deadline.ts";
import { ProcessManager, type ProcessManagerIo } from "./process_manager.ts";
import type { RankSpec } from "./recruitment.ts";
import { AdmittedNodes } from "./admitted_nodes.ts";
import { openGateway } from "./open_gateway.ts";
import { CachedRun } from "./cached_run.ts";
import type { CompiledRun } from "./compiled_run.ts";
import { CodeOnDisk, type ProgramCode } from "./program_code.ts";
import { NodeProcesses, type NodeSpec, randomProgramId } from "./node_processes.ts";
import type { InterJobGateway } from "../connect/inter_job_gateway.ts";
import type { HostAssignment, HostDiscovery } from "../hosts/host_discovery.ts";
import { HostAgent } from "../../runtime/hosts/host_agent.ts";
import type { Channel } from "../../runtime/hosts/channel.ts";
import { WaitDump } from "./wait_dump.ts";
import type { LaunchSettings } from "../launch_settings.ts";
import { type LaunchPlan, measureZones, planAcrossHosts, planLocally } from "./launch_plan.ts";
import type { FromProgramNode } from "../protocol.ts";
import type { InitialWorld, RankReport } from "../rank/rank.ts";
import {
  isInputRedirected,
  notify,
  type Output,
  STANDARD_OUTPUT,
} from "../../runtime/process/stdio.ts";
import { pickOne, startChaos } from "../../runtime/process/supervision.ts";
import { onStatusSignal } from "../../runtime/process/user_signals.ts";
import { describeExit } from "../../runtime/threads/heap_watch.ts";
import { type Outcome, OutcomeTracker } from "./outcome_tracker.ts";

/** Runs a program: starts its nodes, confirms their deaths, serves requests, and ends them all. */
export class Supervisor {
  private readonly programId = randomProgramId();
  private readonly local: HostAgent;
  private readonly tracker: OutcomeTracker;
  private readonly manager: ProcessManager;
  private readonly processes: NodeProcesses;
  private readonly admitted: AdmittedNodes;
  private readonly waitDump: WaitDump;
  private readonly over = Promise.withResolvers<void>();
  private readonly cleanUps = new Set<() => void>();
  private readonly cachedRun: CachedRun;
  private compiled: CompiledRun | undefined;
  private discovery: HostDiscovery | undefined;
  private gateway: Promise<InterJobGateway> | undefined;
  /** The ranks that were running when their host was told to leave. */
  private readonly leavers: ActorId[] = [];
  private killedAtEpoch = -1;
  private spares = 0;
  private isStopping = false;
  private isEnding = false;

  constructor(
    private readonly settings: LaunchSettings,
    private readonly output: Output = STANDARD_OUTPUT,
    private readonly code: ProgramCode = new CodeOnDisk(
      settings.module,
      settings.spansHosts,
      settings,
    ),
  ) {
    this.local = new HostAgent(output, { ...settings.listening });
    const say = (line: string): void => notify(output, line);
    this.tracker = new OutcomeTracker((_, name, reason) => this.announceLoss(name, reason));
    const world = { context: worldContext(this.programId), settings: settings.settings };
    this.manager = new ProcessManager(this.tracker, this.managerIo(), world);
    this.cachedRun = new CachedRun(settings, this.programId, this.manager.policy);
    const { partitions } = settings.settings;
    const ownPorts = Number(settings.inviteFile !== undefined);
    const shared = { programId: this.programId, partitions, ownPorts };
    this.processes = new NodeProcesses({ ...settings, ...shared }, {
      message: (node, message) => this.receive(node, message),
      exited: (node, reason) => this.markDead(node, `its node ${reason}`),
      busyNodes: () => this.tracker.busyNodes,
    });
    this.admitted = new AdmittedNodes(this.processes, this.tracker);
    this.waitDump = new WaitDump(this.tracker, this.processes, this.later.bind(this), say);
  }

  /** Resolves when the program is over and all its processes have ended. */
  async run(): Promise<OutcomeTracker> {
    const { signal } = this.settings;
    signal?.throwIfAborted();
    const onAbort = (): void => this.over.reject(signal!.reason);
    signal?.addEventListener("abort", onAbort);
    this.cleanUps.add(onStatusSignal(() => this.waitDump.begin()));
    let exitCode = 130;
    let isFinished = false;
    try {
      this.start().catch((error) => {
        if (!(error instanceof SkeinError)) return this.over.reject(error);
        this.fail(error.message, error instanceof JobFailedError ? error.exitCode : 1);
      });
      await this.over.promise;
      if (this.isStopping && this.tracker.incompleteReason) this.failAsStopped();
      const { failure, incompleteReason } = this.tracker;
      exitCode = failure?.exitCode ?? (incompleteReason === undefined ? 0 : 3);
      if (failure === undefined && incompleteReason !== undefined) this.adviseOnExit();
      if (failure === undefined && (await this.gateway)?.hasPartners) {
        await this.admitted.askAll({ type: "drain" });
      }
      // Ranks that return because they were told to stop have not finished their work.
      isFinished = exitCode === 0 && !this.isStopping && !this.mayBeCutShort;
      if (isFinished) await this.cachedRun.discardRemotely(this.processes, this.admitted.live);
      return this.tracker;
    } finally {
      this.isEnding = true;
      signal?.removeEventListener("abort", onAbort);
      for (const cleanUp of this.cleanUps) cleanUp();
      this.processes.forgetAll();
      await Promise.all([this.local.close(), this.discovery?.close(exitCode)]);
      await (await this.gateway)?.close();
      this.compiled?.outside.close();
      this.code.close();
      await this.cachedRun.close(isFinished);
    }
  }

  /**
   * Whether ranks may have ended early because a host was leaving. A resilient program hands over
   * instead, unless a rank there has returned.
   */
  get mayBeCutShort(): boolean {
    const isResilient = this.manager.policy.rules !== undefined;
    return this.leavers.some((actor) =>
      !isResilient || this.tracker.describe(actor)?.status === "returned"
    );
  }

  /** Aborts the ranks' `context.signal`, and ends the program after the grace period at most. */
  stop(): void {
    this.isStopping = this.manager.policy.isFinal = true;
    this.processes.broadcast({ type: "stop" });
    const graceMs = this.tracker.running.size > 0 ? this.settings.graceMs : 0;
    this.later(graceMs, () => this.failAsStopped());
  }

  private failAsStopped(): void {
    const canResume = this.manager.policy.rules?.usesCache;
    const hint = canResume ? ". With --resume it goes on from its last checkpoint" : "";
    this.fail(`Stopped by SIGTERM${hint}`, 143);
  }

  private announceLoss(name: string, reason: string): void {
    if (!this.isStopping) notify(this.output, `${name} was lost: ${reason}`);
  }

  /** Ranks that end with `exit(0)`, as in MPI, have probably done their work. */
  private adviseOnExit(): void {
    const hasExited = (outcome?: Outcome): boolean =>
      outcome?.status === "lost" && outcome.reason.endsWith(describeExit(0));
    if (!this.tracker.outcomes.some(hasExited)) return;
    const advice = "return from the program, or call abort() to end all ranks";
    notify(this.output, `a rank that calls exit() counts as lost: ${advice}`);
  }

  /** Only the first rank 0 is given standard input, and what it has read cannot be read again. */
  private warnOfLostInput(): void {
    if (!isInputRedirected() || this.compiled?.outside.canGoBack) return;
    const advice = "Keep what it has read in a checkpoint or in setup, or read a file";
    this.manager.notify("stdin", `standard input is gone with the first rank 0. ${advice}`);
  }

  private async planLaunch(): Promise<LaunchPlan> {
    const { settings, local, output } = this;
    await this.code.open((text) => notify(output, text));
    if (this.code.folder !== undefined) {
      const { CompiledRun } = await import("./compiled_run.ts");
      const say = (text: string): void => this.manager.notify(text, text);
      this.compiled = new CompiledRun(settings, this.code.folder, output, this.cachedRun, say);
    }
    if (!settings.spansHosts) return planLocally(settings, local);
    const { HostDiscovery } = await import("../hosts/host_discovery.ts");
    if (this.isEnding) throw new JobFailedError("The job was stopped");
    this.discovery = new HostDiscovery(settings, local, output);
    return planAcrossHosts(settings, await this.discovery.discover());
  }

  private async start(): Promise<void> {
    const { processes, manager, programId } = this;
    const { module, args, settings, chaosMs } = this.settings;
    const { world, nodes } = await this.planLaunch();
    if (this.isEnding) return;
    processes.isCompiled = this.compiled !== undefined;
    const ids = processes.start(
      nodes.map((spec, at) => ({ ...spec, readsStdin: at === world.nodeOfRank[0] })),
    );
    const places = nodes.map(({ slots, spares, host }, at): Place => {
      const cores = host.isRemote ? undefined : availableParallelism();
      const place = { node: ids[at], host: programId + world.hostOfNode[at], zone: 0, cores };
      manager.allocator.add(place, slots, spares);
      this.admitted.add(ids[at]);
      return place;
    });
    const actors = world.nodeOfRank.map((at, rank) => {
      const spec = { module, args, label: String(rank), generation: 0, rank };
      const actor = manager.addInitialRank(ids[at], spec);
      this.load(actor, spec, false);
      return actor;
    });
    if (ids.length > 1) await processes.open(ids);
    processes.broadcast({ type: "connect", addresses: processes.addresses });
    const zoneOfNode = await measureZones(processes, ids, { world, nodes });
    places.forEach((place, at) => place.zone = programId + zoneOfNode[at]);
    const context = worldContext(programId);
    this.startRanks(actors, { origin: "start", actors, places, context, settings });
    if (this.isEnding) return;
    processes.watch();
    if (chaosMs !== undefined) this.cleanUps.add(startChaos(chaosMs, () => this.chaosKill()));
    if (this.discovery === undefined) return;
    this.discovery.onSpare = (assignment) => void this.addSpare(assignment);
    this.discovery.early.splice(0).forEach(this.discovery.onSpare);
  }

  private managerIo(): ProcessManagerIo {
    const gateway = (): Promise<InterJobGateway> => {
      if (this.settings.portRefusal) throw new SkeinError("REFUSED", this.settings.portRefusal);
      const { programId, local: { listening }, manager: { ports } } = this;
      const own = { programId, listening, ports };
      return this.gateway ??= openGateway(own, this.settings, this.processes, this.admitted);
    };
    return {
      prepare: (module) => this.code.prepare(module),
      serveOutside: (rank, request) => this.compiled?.outside.serve(rank, request),
      addNode: (slots, near) => this.addNode(slots, near),
      load: (actor, spec) => this.load(actor, spec, true),
      start: (actors, initial) => this.startRanks(actors, initial),
      dismiss: (actor) => this.processes.send(nodeOf(actor), { type: "dismiss", actor }),
      answer: (actor, id, answer) =>
        this.processes.send(nodeOf(actor), { type: "answer", actor, id, answer }),
      announceSpares: (spares) =>
        this.processes.broadcast({ type: "spares", spares: this.spares = spares }),
      notify: (text) => notify(this.output, text),
      firstRankReplaced: () => this.warnOfLostInput(),
      review: () => this.tracker.isOver && this.over.resolve(),
      later: (ms, callback) => this.later(ms, callback),
      namePort: async () => (await gateway()).namePort(),
      connectRemote: async (port, group) => (await gateway()).connect(port, group),
    };
  }

  private load(actor: ActorId, { label, ...command }: RankSpec, isAdded: boolean): void {
    const { module } = command;
    const { ranks, keepsValues, ...main } = this.settings;
    const name = module === main.module
      ? main.name
      : module.replace(/^file:.*/, fileURLToPath as (url: string) => string);
    const { bundles, hash: codeHash, snapshot } = this.code;
    const cache = command.rank === undefined ? undefined : { ...this.cachedRun.settings, codeHash };
    const compiled = this.compiled?.setupFor(this.processes.specOf(nodeOf(actor)).host);
    const loading = { name, isAdded, snapshot: snapshot?.folder, compiled };
    const setup = { ...command, ...loading, ranks, keepsValues, cache };
    const prefix = main.tagOutput === true ? `[${label}] ` : "";
    if (bundles.has(module)) this.processes.ship(nodeOf(actor), module, bundles.get(module)!);
    this.processes.send(nodeOf(actor), { type: "load", actor, prefix, setup });
  }

  private startRanks(actors: ActorId[], initial: InitialWorld): void {
    for (const [node, own] of Map.groupBy(actors, nodeOf)) {
      this.processes.send(node, { type: "start", actors: own, initial });
    }
  }

  private async addNode(slots: number, near?: Place): Promise<NodeId | undefined> {
    const { processes, manager: { allocator } } = this;
    const place = (near ? [near] : allocator.allPlaces())
      .find(({ node }) => !processes.isUnusable(processes.specOf(node).host));
    if (place === undefined) return undefined;
    const { host, wrapper, listen } = processes.specOf(place.node);
    const node = await this.admit({ host, wrapper, listen: listen && withPort(listen, 0), slots });
    if (node !== undefined) allocator.add({ ...place, node }, slots);
    return node;
  }

  private async addSpare({ host, spares }: HostAssignment): Promise<void> {
    const node = await this.admit({ host, slots: spares });
    if (node === undefined) return;
    const count = `${spares} ${spares === 1 ? "spare" : "spares"}`;
    notify(this.output, `${host.name} has come, with ${count}`);
    const { zone } = this.manager.allocator.placeOf(this.programId);
    this.manager.addSpares({ node, host: node, zone }, spares);
  }

  /** Starts a node while the program runs. Resolves to undefined if it dies first. */
  private async admit(spec: NodeSpec): Promise<NodeId | undefined> {
    const { processes } = this;
    if (this.isEnding || !spec.host.isAlive || processes.isExhausted) return undefined;
    const [node] = processes.start([spec], this.admitted.live);
    if (this.isStopping) processes.send(node, { type: "stop" });
    if (this.spares > 0) processes.send(node, { type: "spares", spares: this.spares });
    return await this.admitted.admit(node) ? node : undefined;
  }

  private later(ms: number, callback: () => void): () => void {
    const cancel = (): void => {
      cancelDeadline();
      this.cleanUps.delete(cancel);
    };
    const cancelDeadline = setDeadline(callback, ms);
    this.cleanUps.add(cancel);
    return cancel;
  }

  private receive(node: NodeId, message: FromProgramNode): void {
    if (this.tracker.deadNodes.has(node)) return;
    const isForeign = "node" in message && programOf(message.node) !== this.programId;
    switch (message.type) {
      case "failed": {
        const { host } = this.processes.specOf(node);
        const text = host.isRemote ? `On ${host.name}: ${message.message}` : message.message;
        // If a node fails before it has been admitted, the program goes on without it.
        return this.admitted.has(node) ? this.fail(text, 1) : notify(this.output, text);
      }
      case "report": {
        const [from, report] = [message.from, message.report as RankReport];
        if (nodeOf(from) !== node) break;
        if (report.type === "waiting") this.waitDump.answer(from, report);
        else if (report.type === "stalled") this.waitDump.stalled(from);
        else this.manager.report(from, report);
        if (report.type === "rules" && !this.isEnding) {
          this.cachedRun.lock((line) => notify(this.output, line));
        }
        break;
      }
      case "notice": {
        const { host } = this.processes.specOf(node);
        const text = host.isRemote ? `on ${host.name}: ${message.text}` : message.text;
        return this.manager.notify(message.key, text);
      }
      case "leaving":
        this.leavers.push(...[...this.tracker.running].filter((actor) => nodeOf(actor) === node));
        return this.manager.nodeLeaves(node);
      case "dumpingWaits":
        return this.waitDump.heard(node);
      case "nodeDied":
        if (!isForeign) {
          this.markDead(message.node, `its node ${message.confirmed ? "left" : "fell silent"}`);
        }
        break;
      case "expelled":
        this.markDead(node, "its node was expelled");
        break;
      case "reach":
        if (message.reachable) break;
        // The partner's own program has not declared it dead, so this one parts from all of that.
        if (isForeign) {
          this.channelTo(message.node).then((channel) => channel?.close("a node is unreachable"));
        } else this.processes.suspect(message.node);
        break;
      case "refused":
        // A broken connection alone may be a reset. With a node gone too, it is not worth waiting for.
        this.channelTo(message.node).then((channel) =>
          channel?.carrier ?? channel?.close("its connection closed")
        );
    }
    if (this.tracker.isOver) this.over.resolve();
  }

  /** The channel to whoever has started a node: an agent, or a partner's supervisor. */
  private async channelTo(
    node: NodeId,
  ): Promise<Pick<Channel<never, never>, "carrier" | "close"> | undefined> {
    return this.processes.channelTo(node) ?? (await this.gateway)?.channelTo(node);
  }

  private markDead(node: NodeId, reason: string): void {
    this.processes.disregard(node);
    this.manager.nodeDied(node, reason);
    if (this.tracker.isOver) this.over.resolve();
  }

  /**
   * Kills a random node for `chaosMs`. It spares the last node, and does nothing until a resilient
   * program's state has regained its copies since the previous kill.
   */
  private chaosKill(): void {
    const { redundantEpoch } = this.manager;
    const busy = [...this.tracker.busyNodes];
    if (busy.length < 2 || (redundantEpoch ?? Infinity) <= this.killedAtEpoch) return;
    this.killedAtEpoch = redundantEpoch ?? -1;
    this.processes.kill(pickOne(busy)!);
  }

  private fail(message: string, exitCode: number): void {
    this.tracker.failure ??= new JobFailedError(message, exitCode);
    this.over.resolve();
  }
}
