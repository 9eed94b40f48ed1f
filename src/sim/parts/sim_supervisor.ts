import type { Place } from "../../collectives/layout.ts";
import type { Answer, ConnectResult } from "../../mpi/dynamic/supervisor_requests.ts";
import { ProcessManager, type ProcessManagerIo } from "../../program/supervisor/process_manager.ts";
import type { RankSpec } from "../../program/supervisor/recruitment.ts";
import { notify, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import type { Outside } from "../../program/outside/outside.ts";
import type { NodeEvent, NodeSettings } from "../../runtime/node/io.ts";
import { connectFailed } from "../../program/connect/port_registry.ts";
import {
  type InitialWorld,
  isResilient,
  type Program,
  type RankReport,
} from "../../program/rank/rank.ts";
import { messageOf } from "../../wire/errors.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { eagerBudgetBytes } from "../../wire/limits.ts";
import { seededRandom } from "../clock.ts";
import { type SimContext, SimulatedRank } from "./sim_rank.ts";
import type { SimDisk } from "./sim_cache.ts";
import { SimNode } from "./sim_node.ts";
import { SimThread } from "./sim_thread.ts";

export interface SimSupervisorSettings extends Pick<NodeSettings, "timeoutMs" | "partitions"> {
  seed: number;
  ranks: number;
  world: Pick<InitialWorld, "context" | "settings">;
}

/** Gives the program of a rank that comes later. The main program's module is "". */
export type Loader = (module: string, index: number) => Promise<Program>;

/** How long a message takes from the supervisor to a node. */
const ORDER_MS = 1;
const NODE_START_MS = 20;

/** Simulated I/O for the process manager. */
export class SimSupervisor implements ProcessManagerIo {
  readonly manager: ProcessManager;
  readonly simRanks: SimulatedRank[] = [];
  /** For each node, the initial node whose latencies it has. A later node copies a nearby one. */
  readonly latencyNodes: NodeId[] = [];
  loader!: Loader;
  /** Set for a compiled program. */
  outside: Outside | undefined;
  readonly byActor = new Map<ActorId, SimulatedRank>();
  private readonly programs = new Map<ActorId, Program>();
  readonly notices: string[] = [];
  /** Each host's cache folder. */
  private readonly disks = new Map<number, SimDisk>();
  /** The hosts that have been asked to leave. */
  private readonly left = new Set<number>();
  private spares = 0;
  private ports = 0;

  constructor(
    private readonly sim: SimContext,
    private readonly settings: SimSupervisorSettings,
  ) {
    this.manager = new ProcessManager(sim.tracker, this, settings.world);
  }

  /** Creates a node. `nodes` are the ones that it knows of at its start. */
  makeNode(id: NodeId, nodes: NodeId[], latencyNode = id): SimNode {
    const { machine } = this.sim;
    this.latencyNodes[id] = latencyNode;
    return machine.nodes[id] = new SimNode({ ...this.settings, id, nodes, program: 0 }, machine);
  }

  addRank(actor: ActorId, spec: RankSpec): SimulatedRank {
    const { sim, simRanks, settings: { seed, ranks } } = this;
    const { machine, recorder } = sim;
    const index = simRanks.length;
    const node = machine.nodes[nodeOf(actor)];
    const random = seededRandom(seed, index);
    const thread = new SimThread(actor, node, machine, eagerBudgetBytes(ranks), random);
    machine.threads.set(actor, thread);
    const place = this.manager.allocator.placeOf(nodeOf(actor));
    if (!this.disks.has(place.host)) this.disks.set(place.host, new Map());
    const disk = this.disks.get(place.host)!;
    const simRank = simRanks[index] = new SimulatedRank(index, thread, spec, disk, sim);
    this.byActor.set(actor, simRank);
    const name = this.sim.tracker.describe(actor)!.name;
    recorder.add(actor, place, name);
    return simRank;
  }

  report(actor: ActorId, report: RankReport): void {
    this.sim.machine.markWoken();
    this.manager.report(actor, report);
    if (report.type === "returned" && this.programs.has(actor)) {
      this.manager.allocator.release(actor);
    }
  }

  onEvent(node: NodeId, event: NodeEvent): void {
    if (this.sim.tracker.deadNodes.has(node)) return;
    if (event.type === "nodeDied") this.markDead(event.node, "its node fell silent");
    if (event.type === "expelled") this.markDead(node, "its node was expelled");
    if (event.type !== "report") return;
    this.report(event.from, event.report as RankReport);
  }

  kill(id: NodeId, reason = "its node was killed"): void {
    const { machine } = this.sim;
    if (!machine.nodes[id].isAlive) return;
    machine.nodes[id].kill();
    this.markDead(id, reason);
    for (const node of machine.nodes) {
      node.later(ORDER_MS * (1 + machine.random()), () => node.core.learnDeath(id, true));
    }
  }

  serveOutside(rank: number | undefined, request: unknown): unknown {
    return this.outside?.serve(rank, request);
  }

  prepare(module: string): string {
    return locate(module).module;
  }

  async addNode(slots: number, near?: Place): Promise<NodeId | undefined> {
    const { allocator } = this.manager;
    await new Promise<void>((resolve) => this.later(NODE_START_MS, resolve));
    const place = (near ? [near] : allocator.allPlaces()).find(({ host }) => !this.left.has(host));
    if (place === undefined) return undefined;
    const id = this.startNode(this.latencyNodes[place.node]);
    allocator.add({ ...place, node: id }, slots);
    return id;
  }

  /** A new host comes, with a node of spares. It has the first node's zone and latencies. */
  join(slots: number): void {
    const { manager } = this;
    const id = this.startNode(0);
    manager.addSpares({ node: id, host: id, zone: manager.allocator.placeOf(0).zone }, slots);
  }

  /** A node's host gets SIGTERM, and is gone for good after `graceMs`. */
  leave(id: NodeId, graceMs: number): void {
    const { allocator } = this.manager;
    const { host } = allocator.placeOf(id);
    this.left.add(host);
    for (const { node } of allocator.allPlaces().filter((place) => place.host === host)) {
      this.manager.nodeLeaves(node);
      this.sendToNode(node, ({ core }) => core.inform({ type: "leave" }));
      this.later(graceMs, () => this.kill(node, "its host has left"));
    }
  }

  announceSpares(spares: number): void {
    const order = { spares: this.spares = spares };
    for (const node of this.sim.machine.nodes.keys()) {
      this.sendToNode(node, ({ core }) => core.inform({ type: "order", order }));
    }
  }

  notify(text: string): void {
    this.notices.push(text);
    if (!this.sim.machine.options.quiet) notify(STANDARD_OUTPUT, text);
  }

  private startNode(latencyNode: NodeId): NodeId {
    const { machine, tracker: { deadNodes } } = this.sim;
    const live = [...machine.nodes.keys()].filter((node) => !deadNodes.has(node));
    const id = machine.nodes.length;
    const node = this.makeNode(id, [...live, id], latencyNode);
    for (const dead of deadNodes) node.core.learnDeath(dead, !machine.nodes[dead].isAlive);
    node.start(machine.random());
    for (const other of live) {
      this.sendToNode(other, ({ core }) => core.admit(id, []));
      node.act(() => node.core.admit(other, []));
    }
    return id;
  }

  load(actor: ActorId, spec: RankSpec): void {
    const { index, thread } = this.addRank(actor, spec);
    this.sim.machine.realIo(async () => {
      const problem = await this.loader(spec.module, index).then(
        (program) => void this.programs.set(actor, program),
        messageOf,
      );
      const report = { problem, isResilient: isResilient(this.programs.get(actor)) };
      thread.node.later(ORDER_MS, () => this.report(actor, { type: "loaded", ...report }));
    });
  }

  start(actors: ActorId[], initial: InitialWorld): void {
    for (const [node, own] of Map.groupBy(actors, nodeOf)) {
      this.sendToNode(node, ({ core }) => {
        core.sendHistory(own, [...initial.actors, ...initial.parents?.actors ?? []]);
        const { spares, left, manager } = this;
        if (spares > 0) core.inform({ type: "order", order: { spares } }, own);
        if (left.has(manager.allocator.placeOf(node).host)) core.inform({ type: "leave" }, own);
        for (const actor of own) {
          const simRank = this.byActor.get(actor)!;
          const start = (): void => simRank.start(this.programs.get(actor)!, initial);
          this.sim.machine.clock.after(ORDER_MS / 10, () => simRank.thread.run(start));
        }
      });
    }
  }

  dismiss(actor: ActorId): void {
    this.sendToNode(nodeOf(actor), ({ core }) => {
      this.byActor.get(actor)!.thread.isDead = true;
      core.vacate(actor);
      this.report(actor, { type: "vacated" });
    });
  }

  answer(actor: ActorId, id: number, answer: Answer): void {
    const order = { id, answer };
    this.sendToNode(nodeOf(actor), ({ core }) => core.inform({ type: "order", order }, [actor]));
  }

  later(ms: number, callback: () => void): () => void {
    const { machine } = this.sim;
    return machine.startTimer(undefined, ms, () => {
      machine.markWoken();
      callback();
    });
  }

  namePort(): Promise<string> {
    return Promise.resolve(`simulated-port-${this.ports++}`);
  }

  connectRemote(): Promise<ConnectResult> {
    return Promise.reject(connectFailed("No such port is open: the simulator runs one job"));
  }

  private sendToNode(id: NodeId, work: (node: SimNode) => void): void {
    const node = this.sim.machine.nodes[id];
    node.later(ORDER_MS, () => work(node));
  }

  private markDead(node: NodeId, reason: string): void {
    this.sim.machine.markWoken();
    this.manager.nodeDied(node, reason);
  }
}
