import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import type { Place } from "../../collectives/layout.ts";
import { JobFailedError, messageOf, SkeinError } from "../../wire/errors.ts";
import {
  type ActorId,
  NODE_IDS,
  type NodeId,
  nodeOf,
  PROGRAM_NODES,
  programOf,
  worldContext,
} from "../../wire/ids.ts";
import { heartbeatMs, LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { ProcessManager, type ProcessManagerIo, type RankSpec } from "./process_manager.ts";
import { NodeProcesses, type NodeSpec } from "./node_processes.ts";
import type { InterJobGateway } from "../connect/inter_job_gateway.ts";
import type { HostAssignment, HostDiscovery } from "../hosts/host_discovery.ts";
import { LocalHost } from "../hosts/local_host.ts";
import { WaitDump } from "./wait_dump.ts";
import type { LaunchOptions } from "../launch.ts";
import { type CommandOptions, type LaunchSettings, launchSettings } from "../launch_settings.ts";
import { hostLineup, type LaunchPlan, localLineup } from "./launch_plan.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { probeNodes, withMeasuredZones } from "./placement.ts";
import type { FromProgramNode } from "../protocol.ts";
import type { InitialWorld, RankReport } from "../rank/rank.ts";
import { notify, type Output, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { onStatusSignal, pickOne, startChaos } from "../../runtime/process/supervision.ts";
import { OutcomeTracker } from "./outcome_tracker.ts";

/** Runs a program: starts its nodes, confirms their deaths, serves requests, and ends them all. */
export class Supervisor {
  private readonly settings: LaunchSettings;
  private readonly job: NodeId = PROGRAM_NODES *
    Math.floor(Math.random() * NODE_IDS / PROGRAM_NODES);
  private readonly local: LocalHost;
  private readonly verdict: OutcomeTracker;
  private readonly director: ProcessManager;
  private readonly fleet: NodeProcesses;
  private readonly inquiry: WaitDump;
  private readonly over = Promise.withResolvers<void>();
  private readonly cleanUps = new Set<() => void>();
  /** Each module's bundled code, for hosts that may not have its files. */
  private readonly bundles = new Map<string, Uint8Array>();
  private gathering: HostDiscovery | undefined;
  private embassy: Promise<InterJobGateway> | undefined;
  /** The nodes that the others have been told of. */
  private readonly admitted = new Set<NodeId>();
  private struckAtEpoch = -1;
  private isEnding = false;

  constructor(
    module: string | URL,
    private readonly options: LaunchOptions,
    command: CommandOptions,
    private readonly output: Output = STANDARD_OUTPUT,
  ) {
    const settings = this.settings = launchSettings(module, options, command);
    this.local = new LocalHost({ ...settings.listening }, output);
    this.verdict = new OutcomeTracker((_, name, reason) =>
      notify(output, `${name} was lost: ${reason}`)
    );
    this.director = new ProcessManager(this.verdict, this.stage());
    const { partitions } = settings.settings;
    const ownPorts = Number(settings.inviteFile !== undefined);
    this.fleet = new NodeProcesses({
      ...settings,
      job: this.job,
      env: options.env,
      partitions,
      ownPorts,
    }, {
      message: (node, message) => this.receive(node, message),
      exited: (node, reason) => this.bury(node, `its node ${reason}`),
    });
    this.inquiry = new WaitDump(
      this.verdict,
      this.fleet,
      this.later.bind(this),
      (line) => notify(output, line),
    );
  }

  /** Resolves when the job is over and all its processes have ended. */
  async run(): Promise<OutcomeTracker> {
    const { signal } = this.options;
    signal?.throwIfAborted();
    const onAbort = (): void => this.over.reject(signal!.reason);
    signal?.addEventListener("abort", onAbort);
    this.cleanUps.add(onStatusSignal(() => this.inquiry.begin()));
    let exitCode = 130;
    try {
      this.start().catch((error) => {
        if (!(error instanceof SkeinError)) return this.over.reject(error);
        this.fail(error.message, error instanceof JobFailedError ? error.exitCode : 1);
      });
      await this.over.promise;
      const { failure, incompleteReason: doubt } = this.verdict;
      exitCode = failure?.exitCode ?? (doubt === undefined ? 0 : 3);
      if (failure === undefined && (await this.embassy)?.hasPartners) {
        await this.askAll({ type: "drain" });
      }
      return this.verdict;
    } finally {
      this.isEnding = true;
      signal?.removeEventListener("abort", onAbort);
      for (const cleanUp of this.cleanUps) cleanUp();
      this.fleet.disband();
      await Promise.all([this.local.close(), this.gathering?.close(exitCode)]);
      await (await this.embassy)?.close();
    }
  }

  /** Aborts the ranks' `context.signal`, and ends the job shortly after. */
  leave(): void {
    this.fleet.broadcast({ type: "leave" });
    this.later(LEAVE_GRACE_MS, () => this.fail("Stopped by SIGTERM", 143));
  }

  private get live(): NodeId[] {
    return [...this.admitted].filter((node) => !this.verdict.deadNodes.has(node)).sort((a, b) =>
      a - b
    );
  }

  private async findLineup(): Promise<LaunchPlan> {
    const { settings, local, output } = this;
    if (!settings.spansHosts) return localLineup(settings, local);
    const { HostDiscovery } = await import("../hosts/host_discovery.ts");
    await this.prepare(settings.module);
    if (this.isEnding) throw new JobFailedError("The job was stopped");
    this.gathering = new HostDiscovery(settings, local, output);
    return hostLineup(settings, await this.gathering.gather());
  }

  private async start(): Promise<void> {
    const { fleet, director, job, settings: { module, args, settings, timeoutMs } } = this;
    const { world, nodes, placements } = await this.findLineup();
    if (this.isEnding) return;
    const ids = fleet.start(
      nodes.map((spec, at) => ({ ...spec, readsStdin: at === world.nodeOfRank[0] })),
    );
    const places = nodes.map(({ slots, spares, host }, at): Place => {
      const cores = host.isRemote ? undefined : availableParallelism();
      const place = { node: ids[at], host: job + world.hostOfNode[at], zone: 0, cores };
      director.sites.add(place, slots, spares);
      this.admitted.add(ids[at]);
      return place;
    });
    const actors = world.nodeOfRank.map((at, rank) => {
      const role = { module, args, label: String(rank), generation: 0 };
      const actor = director.addInitialRank(ids[at], role);
      this.seat(actor, role, false);
      return actor;
    });
    if (ids.length > 1) await fleet.open(ids);
    fleet.broadcast({ type: "connect", addresses: fleet.addresses });
    const hosts = probeNodes(placements, world);
    const measured = await Promise.all(
      hosts.map((at, index) =>
        fleet.ask<number[]>(ids[at], {
          type: "survey",
          nodes: hosts.slice(0, index).map((other) => ids[other]),
        })
      ),
    );
    const { zoneOfNode } = withMeasuredZones(
      world,
      hosts,
      (from, to) => measured[hosts.indexOf(from)]?.[hosts.indexOf(to)] ?? Infinity,
    );
    places.forEach((place, at) => place.zone = job + zoneOfNode[at]);
    this.give(actors, { origin: "start", actors, places, context: worldContext(job), settings });
    if (this.isEnding) return;
    const ticker = setInterval(() => fleet.tick(this.verdict.busyNodes), heartbeatMs(timeoutMs));
    this.cleanUps.add(() => clearInterval(ticker));
    const { chaosMs } = this.options;
    if (chaosMs !== undefined) this.cleanUps.add(startChaos(chaosMs, () => this.strike()));
    if (this.gathering === undefined) return;
    this.gathering.onSpare = (share) => void this.addSpare(share);
    this.gathering.early.splice(0).forEach(this.gathering.onSpare);
  }

  private stage(): ProcessManagerIo {
    return {
      prepare: (module) => this.prepare(module),
      addNode: (slots, near) => this.addNode(slots, near),
      seat: (actor, role) => this.seat(actor, role, true),
      start: (actors, birth) => this.give(actors, birth),
      dismiss: (actor) => this.fleet.send(nodeOf(actor), { type: "dismiss", actor }),
      answer: (actor, id, answer) =>
        this.fleet.send(nodeOf(actor), { type: "answer", actor, id, answer }),
      later: (ms, callback) => this.later(ms, callback),
      namePort: async () => (await this.openEmbassy()).namePort(),
      connectAbroad: async (port, caller) => (await this.openEmbassy()).connect(port, caller),
    };
  }

  private async prepare(subject: string): Promise<string> {
    try {
      const { module } = locate(subject);
      const { spansHosts } = this.settings;
      if (!spansHosts || this.bundles.has(module)) return module;
      const { bundleProgram, stopBundler } = await import("../../runtime/bundling/bundler.ts");
      this.cleanUps.add(stopBundler);
      this.bundles.set(module, await bundleProgram(module));
      return module;
    } catch (error) {
      throw subject === this.settings.module
        ? error
        : new SkeinError("SPAWN_FAILED", messageOf(error));
    }
  }

  private seat(
    actor: ActorId,
    { module, args, label, generation }: RankSpec,
    isRecruit: boolean,
  ): void {
    const { ranks, keepsValues, ...main } = this.settings;
    const name = module === main.module
      ? main.name
      : module.replace(/^file:.*/, fileURLToPath as (url: string) => string);
    const setup = { module, name, args, generation, ranks, isRecruit, keepsValues };
    const prefix = this.options.tagOutput === true ? `[${label}] ` : "";
    this.fleet.ship(nodeOf(actor), module, () => this.bundles.get(module)!);
    this.fleet.send(nodeOf(actor), { type: "seat", actor, prefix, setup });
  }

  private give(actors: ActorId[], birth: InitialWorld): void {
    for (const [node, own] of Map.groupBy(actors, nodeOf)) {
      this.fleet.send(node, { type: "start", actors: own, birth });
    }
  }

  private async addNode(slots: number, near?: Place): Promise<NodeId | undefined> {
    const { fleet, director: { sites } } = this;
    const isUsable = ({ node }: Place): boolean => !fleet.isSilent(fleet.specOf(node).host);
    const place = (near ? [near] : this.live.map((node) => sites.placeOf(node))).find(isUsable);
    if (place === undefined) return undefined;
    const { host, wrapper, listen } = fleet.specOf(place.node);
    const node = await this.admit({ host, wrapper, listen: listen?.replace(/\d+$/, "0"), slots });
    if (node !== undefined) sites.add({ ...place, node }, slots);
    return node;
  }

  private async addSpare({ host, spares }: HostAssignment): Promise<void> {
    const node = await this.admit({ host, slots: spares });
    if (node === undefined) return;
    this.director.sites.add(
      { node, host: node, zone: this.director.sites.placeOf(this.job).zone },
      spares,
      spares,
    );
    notify(
      this.output,
      `${host.name} has come, with ${spares} ${spares === 1 ? "spare" : "spares"}`,
    );
  }

  /** Starts a node while the job runs. Resolves to undefined if it dies first. */
  private async admit(spec: NodeSpec): Promise<NodeId | undefined> {
    const { fleet } = this;
    if (this.isEnding || !spec.host.isAlive || fleet.isExhausted) return undefined;
    const [node] = fleet.start([spec], this.live);
    await fleet.open([...this.live, node]);
    const all = new Map(fleet.addresses);
    if (!all.has(node)) return undefined;
    fleet.send(node, { type: "connect", addresses: [...all] });
    for (const other of this.live) {
      fleet.send(other, { type: "joined", node, addresses: all.get(node)! });
      fleet.send(node, { type: "joined", node: other, addresses: all.get(other) ?? [] });
    }
    this.admitted.add(node);
    return node;
  }

  private askAll(question: Parameters<NodeProcesses["ask"]>[1]): Promise<unknown> {
    return Promise.all(this.live.map((node) => this.fleet.ask(node, question)));
  }

  private openEmbassy(): Promise<InterJobGateway> {
    const { fleet, job, local: { listening: reach }, settings: { secret, timeoutMs } } = this;
    return this.embassy ??= import("../connect/inter_job_gateway.ts").then((
      { InterJobGateway },
    ) =>
      new InterJobGateway({
        job,
        reach,
        timeoutMs,
        ports: this.director.ports,
        introduceSelf: async () => {
          await fleet.open(this.live);
          return {
            secret,
            addresses: fleet.addresses.filter(([node]) => this.live.includes(node)),
          };
        },
        introduce: async (introduction) => {
          await fleet.open(this.live);
          await this.askAll({ type: "introduce", introduction });
        },
        bury: (nodes, confirmed) =>
          nodes.forEach((node) => fleet.broadcast({ type: "dead", node, confirmed })),
      })
    );
  }

  private later(ms: number, callback: () => void): () => void {
    const cancel = (): void => {
      clearTimeout(timer);
      this.cleanUps.delete(cancel);
    };
    const timer = setTimeout(callback, ms);
    this.cleanUps.add(cancel);
    return cancel;
  }

  private receive(node: NodeId, message: FromProgramNode): void {
    if (this.verdict.deadNodes.has(node)) return;
    const isForeign = "node" in message && programOf(message.node) !== this.job;
    switch (message.type) {
      case "failed": {
        const { host } = this.fleet.specOf(node);
        const text = host.isRemote ? `On ${host.name}: ${message.message}` : message.message;
        // If a node fails before it has been admitted, the job goes on without it.
        return this.admitted.has(node) ? this.fail(text, 1) : notify(this.output, text);
      }
      case "report": {
        const [from, report] = [message.from, message.report as RankReport];
        if (nodeOf(from) !== node) break;
        if (report.type === "waiting") this.inquiry.answer(from, report.waits);
        else this.director.report(from, report);
        break;
      }
      case "inquiring":
        return this.inquiry.heard(node);
      case "nodeDied":
        if (!isForeign) {
          this.bury(message.node, `its node ${message.confirmed ? "left" : "fell silent"}`);
        }
        break;
      case "expelled":
        this.bury(node, "its node was expelled");
        break;
      case "reach":
        if (message.reachable) break;
        if (isForeign) this.embassy?.then((embassy) => embassy.sever(message.node));
        else this.fleet.doubt(message.node);
    }
    if (this.verdict.isOver) this.over.resolve();
  }

  private bury(node: NodeId, reason: string): void {
    this.fleet.disregard(node);
    this.director.nodeDied(node, reason);
    if (this.verdict.isOver) this.over.resolve();
  }

  /**
   * Kills a random node for `chaosMs`. It spares the last node, and does nothing until a resilient
   * program's state has regained its copies since the previous kill.
   */
  private strike(): void {
    const { redundantEpoch } = this.director;
    const busy = [...this.verdict.busyNodes];
    if (busy.length < 2 || (redundantEpoch ?? Infinity) <= this.struckAtEpoch) return;
    this.struckAtEpoch = redundantEpoch ?? -1;
    this.fleet.kill(pickOne(busy)!);
  }

  private fail(message: string, exitCode: number): void {
    this.verdict.failure ??= new JobFailedError(message, exitCode);
    this.over.resolve();
  }
}
