import { checkArgs, withDefaults } from "../mpi/options.ts";
import type { RankTable } from "../mpi/state/rank_table.ts";
import {
  listedRanks,
  plan,
  probeNodes,
  spareNodes,
  toPlacements,
  withMeasuredZones,
  type WorldPlan,
} from "../program/supervisor/placement.ts";
import {
  type InitialWorld,
  isResilient,
  type Program,
  type RankReport,
  rankTableOf,
} from "../program/rank/rank.ts";
import { checkTimeout } from "../runtime/process/supervision.ts";
import { type Outcome, OutcomeTracker } from "../program/supervisor/outcome_tracker.ts";
import { describeWaits } from "../program/rank/waits.ts";
import { checkInteger } from "../wire/errors.ts";
import { type ActorId, type NodeId, worldContext } from "../wire/ids.ts";
import { STAMP_CHECK_MS } from "../wire/limits.ts";
import { checkFault, type FaultRank, indexOf, Injector, rankAt } from "./faults.ts";
import { Machine } from "./machine.ts";
import type { Latencies, SimOptions, SimRun } from "./options.ts";
import type { SimContext, SimulatedRank } from "./parts/sim_rank.ts";
import { Recorder } from "./recorder.ts";
import { type Loader, SimSupervisor } from "./parts/sim_supervisor.ts";

const LATENCIES: Latencies = { node: 0.001, host: 0.1, zone: 0.5, world: 10 };
const RANKS_SHOWN = 32;

export interface Problem {
  code: "DEADLOCK" | "ENDLESS" | "JOB_FAILED";
  message: string;
}

/** One run of a program: sets it up on the virtual machine, and watches for its end or a hang. */
export class Simulation implements SimContext {
  readonly machine: Machine;
  readonly recorder: Recorder;
  readonly injector: Injector;
  readonly tracker: OutcomeTracker;
  readonly world: RankTable;
  readonly quietMs: number;
  readonly supervisor: SimSupervisor;
  /** What a compiled program has printed through its supervisor, and on which ranks. */
  readonly printed: [rank: number, lines: string][] = [];
  private readonly initial: InitialWorld;
  private readonly timeoutMs: number;
  private allSteps = 0;
  private packets = 0;
  private problem: Problem | undefined;

  /** Without `keepsValues`, what the ranks return is dropped, as under `skein run`. */
  constructor(private readonly options: SimOptions, readonly keepsValues = true) {
    const placements = toPlacements(options.nodes ?? 1);
    const ranks = options.ranks ?? listedRanks(placements) ?? Math.max(4, placements.length);
    const seed = checkInteger("The seed", options.seed ?? 0, 0, Number.MAX_SAFE_INTEGER);
    const named = plan(ranks, placements, spareNodes(options.spares, placements));
    const { ringMs, latencyMs } = delays(named, options.latencyMs);
    const roundTripMs = (a: NodeId, b: NodeId): number => latencyMs(a, b) + latencyMs(b, a);
    const { zoneOfNode } = withMeasuredZones(named, probeNodes(placements, named), roundTripMs);
    const places = named.hostOfNode.map((host, node) => ({ node, host, zone: zoneOfNode[node] }));
    const settings = withDefaults(options);
    const timeoutMs = this.timeoutMs = checkTimeout(options.failureTimeoutMs);
    this.quietMs = 4 * timeoutMs + 2 * STAMP_CHECK_MS;
    const machine = this.machine = new Machine({
      seed,
      quiet: options.quiet === true,
      lanes: options.lanes === true,
      sharedMemory: options.sharedMemory === true,
      ringMs,
      latencyMs: (from, to) =>
        latencyMs(supervisor.latencyNodes[from], supervisor.latencyNodes[to]),
      event: (node, event) => supervisor.onEvent(node, event),
      packet: () => {
        this.recorder.counts.packets++;
        this.injector.onMoment("packet", this.packets++);
      },
    });
    this.recorder = new Recorder(machine.clock, options.trace === true);
    this.tracker = new OutcomeTracker((actor) =>
      this.recorder.call(supervisor.byActor.get(actor)!.index)
    );
    const world = { context: worldContext(0), settings };
    const shared = { seed, ranks, timeoutMs, partitions: settings.partitions, world };
    const supervisor: SimSupervisor = this.supervisor = new SimSupervisor(this, shared);
    const nodes = [...places.keys()];
    const held = Map.groupBy(named.nodeOfRank, (node) => node);
    for (const place of places) {
      const slots = held.get(place.node)?.length;
      supervisor.makeNode(place.node, nodes);
      supervisor.manager.allocator.add(place, slots ?? 1, slots ? 0 : 1);
    }
    const args = checkArgs(options.args);
    const actors = named.nodeOfRank.map((node, rank) => {
      const spec = { module: "", args, label: String(rank), generation: 0, rank };
      return supervisor.addRank(supervisor.manager.addInitialRank(node, spec), spec).thread.id;
    });
    this.initial = { origin: "start", actors, places, ...world };
    this.world = rankTableOf(this.initial);
    const rankOf = (rank: FaultRank) => supervisor.simRanks[indexOf(rank, ranks)];
    this.injector = new Injector(machine, supervisor, this.recorder, rankOf);
    for (const fault of options.faults ?? []) {
      checkFault(fault, ranks, nodes.length, options.lanes === true);
      this.injector.add(fault);
    }
  }

  /**
   * `programs` has one entry for each initial rank. By default, later ranks run the first entry.
   */
  async run(
    programs: Program[],
    load: Loader = () => Promise.resolve(programs[0]),
  ): Promise<{ run: SimRun; problem?: Problem }> {
    const { machine, tracker, recorder, supervisor, options: { seed = 0, faults = [] } } = this;
    supervisor.loader = load;
    for (const node of machine.nodes) node.start(machine.random());
    supervisor.manager.policy.observe({ type: "loaded", isResilient: isResilient(programs[0]) });
    programs.forEach((program, rank) =>
      supervisor.simRanks[rank].start(program, this.initial, this.world)
    );
    this.watch();
    await machine.run(() => tracker.isOver || this.problem !== undefined);
    const { failure } = tracker;
    const lastLines: SimRun["lastLines"] = tracker.outcomes.map(() => undefined);
    for (const { spec: { rank }, lastLine } of supervisor.simRanks) {
      if (rank !== undefined && rank < lastLines.length) {
        lastLines[rank] = lastLine ?? lastLines[rank];
      }
    }
    for (const [rank, lines] of this.printed) lastLines[rank] = lines.trimEnd().split("\n").at(-1);
    const stdout = this.printed.map(([, lines]) => lines).join("");
    const run = {
      ...supervisor.outside?.canGoBack && { stdout },
      outcomes: tracker.outcomes as Outcome[],
      seed,
      faults,
      struck: this.injector.struck,
      lastLines,
      notices: supervisor.notices,
      timeMs: machine.clock.nowMs,
      counts: recorder.counts,
      steps: supervisor.simRanks.map(({ steps }) => steps),
    };
    const trace = recorder.trace();
    const problem = failure
      ? { code: "JOB_FAILED", message: failure.message } as const
      : this.problem;
    return { run: trace ? { ...run, trace } : run, problem };
  }

  report(actor: ActorId, report: RankReport): void {
    this.supervisor.report(actor, report);
  }

  step(simRank: SimulatedRank): boolean {
    const { thread, index } = simRank;
    if (thread.isRunning) {
      this.injector.onMoment(rankAt(index, this.world.actors.length), simRank.steps++);
    }
    const { maxSteps = 10_000_000 } = this.options;
    if (++this.allSteps > maxSteps) {
      this.stop("ENDLESS", `The program has not ended after ${maxSteps} steps`);
    }
    return !thread.isRunning || this.problem !== undefined;
  }

  private watch(): void {
    const { machine, injector, tracker, options: { maxTimeMs = 3_600_000 } } = this;
    const { nowMs } = machine.clock;
    machine.clock.after(this.timeoutMs, () => this.watch());
    if (nowMs > maxTimeMs) {
      return this.stop("ENDLESS", `The program has not ended after ${maxTimeMs} ms`);
    }
    if (nowMs - Math.max(machine.lastActiveMs, injector.lastChangeMs) < this.quietMs) return;
    const willFire = [...machine.timers].some(({ thread }) =>
      thread === undefined || (thread.isRunning && !thread.node.isFrozen)
    );
    if (willFire || injector.pending > 0) return;
    const busy = [...tracker.busyNodes];
    if (!busy.every((node) => machine.nodes[node].isFrozen)) this.stop("DEADLOCK", "Deadlock");
    else for (const node of busy) this.supervisor.kill(node);
  }

  private stop(code: Problem["code"], headline: string): void {
    if (this.problem !== undefined) return;
    const { tracker } = this;
    const lines = this.supervisor.simRanks.flatMap((simRank) => {
      const { actor } = simRank.thread;
      const { name, status, rank } = tracker.describe(actor.id) ?? {};
      const outcome = tracker.outcomes[rank ?? -1];
      if (outcome?.status === "lost") return [`${name} was lost: ${outcome.reason}`];
      if (status !== "running") return [];
      return [`${name} ${describeWaits(simRank.waits(), tracker)}`];
    });
    const more = lines.length > RANKS_SHOWN ? [`and ${lines.length - RANKS_SHOWN} more ranks`] : [];
    this.problem = {
      code,
      message: [`${headline}:`, ...lines.slice(0, RANKS_SHOWN), ...more].join("\n"),
    };
  }
}

function delays(
  { hostOfNode, zoneOfNode }: WorldPlan,
  option: SimOptions["latencyMs"],
): { ringMs: number; latencyMs(from: NodeId, to: NodeId): number } {
  if (typeof option === "function") return { ringMs: LATENCIES.node, latencyMs: option };
  const { node, host, zone, world } = { ...LATENCIES, ...option };
  if (![node, host, zone, world].every((ms) => ms > 0 && Number.isFinite(ms))) {
    throw new RangeError("Every latency must be a positive number of milliseconds");
  }
  const latencyMs = (from: NodeId, to: NodeId): number =>
    zoneOfNode[from] !== zoneOfNode[to] ? world : hostOfNode[from] !== hostOfNode[to] ? zone : host;
  return { ringMs: node, latencyMs };
}
