import { availableParallelism } from "node:os";
import { checkKeys, OPTION_NAMES, settle } from "../mpi/options.ts";
import { LOOPBACK, splitMultiaddr, toMultiaddr, withPort } from "../transport/address.ts";
import { JobFailedError } from "../wire/errors.ts";
import type { NodeId } from "../wire/ids.ts";
import {
  heartbeatMs,
  LEAVE_GRACE_MS,
  MAX_RANKS_PER_NODE,
  START_TIMEOUT_MS,
} from "../wire/limits.ts";
import type { LaunchOptions, NodeOptions } from "./launch.ts";
import { locate } from "./modules.ts";
import { NodeProcess, type Output, STANDARD_OUTPUT } from "./node_process.ts";
import { listedRanks, plan, surveyors, toPlacements, withMeasuredZones } from "./placement.ts";
import type { FromProgramNode, ProgramNodeSetup, ToProgramNode } from "./program_node.ts";
import { type RankReport, type WorldPlan, worldRoll } from "./rank.ts";
import {
  checkArgs,
  checkDuration,
  checkNotNested,
  checkTimeout,
  notify,
  pickOne,
  startChaos,
} from "./supervision.ts";
import { Verdict } from "./verdict.ts";

const KEYS = [
  "ranks",
  "nodes",
  "args",
  "env",
  "failureTimeoutMs",
  "listen",
  "tagOutput",
  "chaosMs",
  "signal",
  ...OPTION_NAMES,
];

type Child = NodeProcess<FromProgramNode, ToProgramNode>;

/** Starts the nodes of a program on this host, confirms their deaths, and ends them all. */
export class Supervisor {
  private readonly placements: NodeOptions[];
  private readonly world: WorldPlan;
  private readonly setups: ProgramNodeSetup[];
  private readonly verdict: Verdict;
  private readonly over = Promise.withResolvers<void>();
  private children: Child[] = [];
  /** For each node, who is waiting for its answer to the present step of the start. */
  private readonly steps = new Map<NodeId, (answer?: FromProgramNode) => void>();
  /** For each node that others cannot reach, the heartbeats since it last answered us. */
  private readonly doubted = new Map<NodeId, number>();
  private readonly cleanUps: (() => void)[] = [];

  constructor(
    module: string | URL,
    private readonly options: LaunchOptions,
    keepsValues: boolean,
    private readonly output: Output = STANDARD_OUTPUT,
  ) {
    checkNotNested("launch");
    checkKeys("launch", options, KEYS);
    const nodes = this.placements = toPlacements(options.nodes ?? 1);
    const cores = availableParallelism();
    const ranks = options.ranks ?? listedRanks(nodes) ??
      Math.max(nodes.length, Math.min(cores, MAX_RANKS_PER_NODE));
    const world = this.world = plan(ranks, nodes);
    if (options.chaosMs !== undefined) checkDuration("The chaos interval", options.chaosMs, 1);
    const args = checkArgs(options.args);
    const thread = { ...locate(module), args, ranks, settings: settle(options), keepsValues };
    const secret = crypto.getRandomValues(new Uint8Array(32));
    const shared = options.listen === undefined ? LOOPBACK : toMultiaddr(options.listen);
    const { port } = splitMultiaddr(shared);
    const ranksOn = Map.groupBy(world.nodeOfRank.keys(), (rank) => world.nodeOfRank[rank]);
    this.setups = nodes.map(({ listen }, id) => ({
      type: "setup",
      id,
      nodes: nodes.length,
      ranks: ranksOn.get(id)!,
      thread,
      spins: ranks + (nodes.length > 1 ? nodes.length : 0) <= cores,
      tagOutput: options.tagOutput === true,
      timeoutMs: checkTimeout(options.failureTimeoutMs),
      secret,
      listen: listen === undefined ? withPort(shared, port && port + id) : toMultiaddr(listen),
    }));
    this.verdict = new Verdict(worldRoll(world), (rank, reason) => {
      notify(output, `rank ${rank} was lost: ${reason}`);
    });
  }

  /** Resolves when the job is over and all its processes have ended. */
  async run(): Promise<Verdict> {
    const { signal } = this.options;
    signal?.throwIfAborted();
    const onAbort = (): void => this.over.reject(signal!.reason);
    signal?.addEventListener("abort", onAbort);
    try {
      for (const setup of this.setups) this.children.push(this.spawn(setup));
      this.start().catch(this.over.reject);
      await this.over.promise;
      return this.verdict;
    } finally {
      signal?.removeEventListener("abort", onAbort);
      for (const cleanUp of this.cleanUps) cleanUp();
      await Promise.all(this.children.splice(0).map((child) => child.kill()));
    }
  }

  /** Aborts the ranks' `context.signal`, and ends the job shortly after. */
  leave(): void {
    for (const child of this.children) child.send({ type: "leave" });
    this.after(LEAVE_GRACE_MS, () => this.fail("Stopped by SIGTERM", 143));
  }

  private spawn(setup: ProgramNodeSetup): Child {
    return new NodeProcess({
      entry: new URL("./program_node.ts", import.meta.url),
      module: setup.thread.module,
      wrapper: this.placements[setup.id].wrapper,
      env: this.options.env,
      readsStdin: setup.ranks[0] === 0,
      output: this.output,
      message: (message) => this.receive(setup.id, message),
      exited: (reason) => this.exited(setup.id, reason),
    });
  }

  private async start(): Promise<void> {
    const { setups, children, options: { chaosMs } } = this;
    const ready = await Promise.all(setups.map((setup) => this.ask(setup.id, setup)));
    const addresses = ready.map((answer) => answer?.type === "ready" ? answer.addresses : []);
    for (const child of children) child.send({ type: "connect", addresses });
    const nodes = surveyors(this.placements, this.world);
    const measured = new Map<NodeId, number[]>();
    await Promise.all(nodes.map(async (node, at) => {
      const answer = await this.ask(node, { type: "survey", nodes: nodes.slice(0, at) });
      if (answer?.type === "roundTrips") measured.set(node, answer.ms);
    }));
    const roundTripMs = (from: NodeId, to: NodeId): number =>
      measured.get(from)?.[nodes.indexOf(to)] ?? Infinity;
    const plan = withMeasuredZones(this.world, nodes, roundTripMs);
    for (const child of children) child.send({ type: "start", plan });
    if (children.length === 0) return;
    const ticker = setInterval(() => this.checkDoubted(), heartbeatMs(setups[0].timeoutMs));
    this.cleanUps.push(() => clearInterval(ticker));
    if (chaosMs !== undefined) this.cleanUps.push(startChaos(chaosMs, () => this.strike()));
  }

  /** Resolves with the node's answer, or without one when it has died. */
  private ask(node: NodeId, message: ToProgramNode): Promise<FromProgramNode | undefined> {
    const child = this.children[node];
    if (!child?.isAlive) return Promise.resolve(undefined);
    child.send(message);
    const cancel = this.after(START_TIMEOUT_MS + this.setups[0].timeoutMs, () => child.kill());
    const answer = new Promise<FromProgramNode | undefined>((resolve) =>
      this.steps.set(node, resolve)
    );
    return answer.finally(cancel);
  }

  private after(ms: number, callback: () => void): () => void {
    const timer = setTimeout(callback, ms);
    const cancel = (): void => clearTimeout(timer);
    this.cleanUps.push(cancel);
    return cancel;
  }

  private receive(node: NodeId, message: FromProgramNode): void {
    const { verdict } = this;
    if (verdict.deadNodes.has(node)) return;
    switch (message.type) {
      case "ready":
      case "roundTrips":
        return this.steps.get(node)?.(message);
      case "failed":
        return this.fail(message.message, 1);
      case "report":
        verdict.report(message.from, message.report as RankReport);
        break;
      case "nodeDied":
        verdict.nodeDied(message.node, `its node ${message.confirmed ? "left" : "fell silent"}`);
        break;
      case "expelled":
        verdict.nodeDied(node, "its node was expelled");
        break;
      case "reach":
        if (!message.reachable && !this.doubted.has(message.node)) {
          this.doubted.set(message.node, 0);
        }
        break;
      case "pong":
        this.doubted.set(node, 0);
    }
    if (verdict.isOver) this.over.resolve();
  }

  private exited(node: NodeId, reason: string): void {
    if (this.children.length === 0) return;
    for (const child of this.children) child.send({ type: "dead", node });
    this.steps.get(node)?.();
    this.verdict.nodeDied(node, `its node ${reason}`);
    if (this.verdict.isOver) this.over.resolve();
  }

  /** A frozen node that its peers had no quorum to expel must not keep a finished job open. */
  private checkDoubted(): void {
    const { timeoutMs } = this.setups[0];
    for (const [node, beats] of this.doubted) {
      this.doubted.set(node, beats + 1);
      this.children[node].send({ type: "ping" });
    }
    const isFrozen = (node: NodeId): boolean =>
      (this.doubted.get(node) ?? 0) * heartbeatMs(timeoutMs) > timeoutMs;
    if (this.doubted.size === 0) return;
    const busy = [...this.verdict.busyNodes];
    if (busy.every(isFrozen)) { for (const node of busy) this.children[node].kill(); }
  }

  private strike(): void {
    const alive = this.children.filter((child) => child.isAlive);
    if (alive.length > 1) pickOne(alive)!.kill();
  }

  private fail(message: string, exitCode: number): void {
    this.verdict.failure ??= new JobFailedError(message, exitCode);
    this.over.resolve();
  }
}
