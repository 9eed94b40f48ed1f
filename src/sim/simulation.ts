import { type Settings, settle } from "../mpi/options.ts";
import type { Roll } from "../mpi/roll.ts";
import type { NodeEvent } from "../runtime/node_core.ts";
import {
  listedRanks,
  plan,
  surveyors,
  toPlacements,
  withMeasuredZones,
} from "../runtime/placement.ts";
import { type Program, Rank, type RankReport, type WorldPlan, worldRoll } from "../runtime/rank.ts";
import { checkArgs, checkTimeout } from "../runtime/supervision.ts";
import { type Outcome, Verdict } from "../runtime/verdict.ts";
import { checkInteger } from "../wire/errors.ts";
import { type Frame, Kind } from "../wire/frame.ts";
import type { NodeId } from "../wire/ids.ts";
import { eagerBudgetBytes, INQUIRY_MS } from "../wire/limits.ts";
import { seededRandom } from "./clock.ts";
import { checkFault, Injector } from "./faults.ts";
import { Machine } from "./machine.ts";
import type { Latencies, SimOptions, SimRun } from "./options.ts";
import { Recorder } from "./recorder.ts";
import { SimNode } from "./sim_node.ts";
import { SimThread } from "./sim_thread.ts";
import { describeWaits } from "./waits.ts";

const LATENCIES: Latencies = { node: 0.001, host: 0.1, zone: 0.5, world: 10 };
const CONFIRMATION_MS = 1;
/** A rank that polls this often in a row is taken to be waiting, and time moves on. */
const BUSY_POLLS = 8;
const RANKS_SHOWN = 32;

export interface Problem {
  code: "DEADLOCK" | "ENDLESS" | "JOB_FAILED";
  message: string;
}

/** One run of a program: wires ranks to the virtual machine, and plays their supervisor. */
export class Simulation {
  readonly machine: Machine;
  readonly recorder: Recorder;
  readonly injector: Injector;
  readonly verdict: Verdict;
  readonly world: Roll;
  private readonly threads: SimThread[];
  private readonly settings: Settings;
  private readonly timeoutMs: number;
  private readonly steps: number[];
  private readonly lastAgreements: string[] = [];
  /** Return values stay here instead of being sent, so that tests can return anything. */
  private readonly values = new Map<number, unknown>();
  private allSteps = 0;
  private packets = 0;
  private problem: Problem | undefined;

  constructor(private readonly options: SimOptions) {
    const placements = toPlacements(options.nodes ?? 1);
    const ranks = options.ranks ?? listedRanks(placements) ?? Math.max(4, placements.length);
    const seed = checkInteger("The seed", options.seed ?? 0, 0, Number.MAX_SAFE_INTEGER);
    const named = plan(ranks, placements);
    const { ringMs, latencyMs } = delays(named, options.latencyMs);
    const roundTripMs = (a: NodeId, b: NodeId): number => latencyMs(a, b) + latencyMs(b, a);
    this.world = worldRoll(withMeasuredZones(named, surveyors(placements, named), roundTripMs));
    this.settings = settle(options);
    const timeoutMs = this.timeoutMs = checkTimeout(options.failureTimeoutMs);
    const machine = this.machine = new Machine({
      seed,
      quiet: options.quiet === true,
      ringMs,
      latencyMs,
      event: (node, event) => this.onEvent(node, event),
      packet: () => {
        this.recorder.counts.packets++;
        this.injector.reach("packet", this.packets++);
      },
    });
    this.recorder = new Recorder(this.world, machine.clock, options.trace === true);
    this.verdict = new Verdict(this.world, (rank) => this.recorder.call(rank));
    const nodes = [...placements.keys()];
    const { partitions } = this.settings;
    for (const id of nodes) {
      machine.nodes.push(new SimNode({ id, nodes, timeoutMs, partitions }, machine));
    }
    this.threads = this.world.actors.map((id, rank) => {
      const node = machine.nodes[named.nodeOfRank[rank]];
      const thread = new SimThread(
        id,
        node,
        machine,
        eagerBudgetBytes(ranks),
        seededRandom(seed, rank),
      );
      machine.threads.set(id, thread);
      return thread;
    });
    this.steps = this.threads.map(() => 0);
    this.injector = new Injector(machine, {
      crash: (rank) => this.crash(rank, "it was crashed by a fault"),
      kill: (node) => this.kill(node),
      struck: (fault) => this.recorder.mark(fault.type, fault),
    });
    for (const fault of options.faults ?? []) {
      checkFault(fault, ranks, nodes.length);
      this.injector.add(fault);
    }
  }

  /** `programs` has one for each rank. */
  async run(programs: Program[]): Promise<{ run: SimRun; problem?: Problem }> {
    const { machine, verdict, recorder, options: { seed = 0, faults = [] } } = this;
    for (const node of machine.nodes) node.start(machine.random());
    programs.forEach((program, rank) => this.startRank(rank, program));
    this.watch();
    await machine.run(() => verdict.isOver || this.problem !== undefined);
    const { failure } = verdict;
    const outcomes = verdict.outcomes as Outcome[];
    const run = {
      outcomes,
      seed,
      faults,
      timeMs: machine.clock.nowMs,
      counts: recorder.counts,
      steps: this.steps,
    };
    const trace = recorder.trace();
    const problem = failure
      ? { code: "JOB_FAILED", message: failure.message } as const
      : this.problem;
    return { run: trace ? { ...run, trace } : run, problem };
  }

  private startRank(rank: number, program: Program): void {
    const { machine, recorder } = this;
    const thread = this.threads[rank];
    let isSending = false;
    let polling = { count: 0, sinceMs: 0 };
    const runner = new Rank(thread.actor, {
      world: this.world,
      settings: this.settings,
      args: checkArgs(this.options.args),
      report: (report) => {
        if (report.type === "returned") {
          recorder.call(rank);
          this.values.set(thread.id, report.value);
          report = { ...report, value: undefined };
        }
        thread.actor.tell({ type: "report", report });
      },
      host: {
        later: (ms, callback) => void machine.startTimer(thread, ms, callback),
        die: (reason) => this.crash(rank, reason),
        step: (call) => {
          isSending = call === "send" || call === "sendrecv";
          if (["agree", "shrink", "validate"].includes(call)) this.lastAgreements[rank] = call;
          if (thread.isRunning) recorder.call(rank, call);
          return this.step(rank);
        },
        polled: () => {
          if (polling.count++ === 0) {
            polling.sinceMs = machine.clock.nowMs;
            queueMicrotask(() => polling = { count: 0, sinceMs: 0 });
          }
          if (polling.count > BUSY_POLLS) this.passTime(thread, polling);
        },
      },
    });
    const isMessage = ({ kind }: Frame): boolean => kind === Kind.Eager || kind === Kind.Offer;
    thread.onSend = (frame) => {
      if (!isMessage(frame)) return;
      // The message of a plain send belongs to the step of its call.
      if (isSending || !this.step(rank)) recorder.sent(rank, frame);
      isSending = false;
    };
    thread.actor.mailbox.onMatch = (context, envelope) =>
      recorder.received(rank, context, envelope);
    thread.onUncaught = (error) => runner.fail(error);
    const start = (): void =>
      void runner.run(async (world, context) => {
        const value = await program(world, context);
        this.step(rank);
        return value;
      });
    machine.clock.after(machine.ringDelayMs(), () => thread.run(start));
  }

  /** Returns whether the rank is dead. */
  private step(rank: number): boolean {
    const thread = this.threads[rank];
    if (thread.isRunning) this.injector.reach(rank, this.steps[rank]++);
    const { maxSteps = 10_000_000 } = this.options;
    if (++this.allSteps > maxSteps) {
      this.stop("ENDLESS", `The program has not ended after ${maxSteps} steps`);
    }
    return !thread.isRunning || this.problem !== undefined;
  }

  private passTime(
    thread: SimThread,
    { count, sinceMs }: { count: number; sinceMs: number },
  ): void {
    const { machine } = this;
    const isInVain = machine.clock.nowMs - sinceMs > this.quietMs;
    if (!isInVain && thread.isRunning) {
      return void (count % BUSY_POLLS === 0 && machine.stepWithin(thread));
    }
    throw new Error(
      "This rank polls without ever awaiting. In the simulator all ranks share one thread, so the " +
        "others cannot run: put `await context.sleep(1)` in the loop",
    );
  }

  /** After this long without any rank running, no timeout is left to expire. */
  private get quietMs(): number {
    return 4 * this.timeoutMs + 2 * INQUIRY_MS;
  }

  private watch(): void {
    const { machine, injector, verdict, options: { maxTimeMs = 3_600_000 } } = this;
    const { nowMs } = machine.clock;
    machine.clock.after(this.timeoutMs, () => this.watch());
    if (nowMs > maxTimeMs) {
      return this.stop("ENDLESS", `The program has not ended after ${maxTimeMs} ms`);
    }
    if (nowMs - Math.max(machine.lastActiveMs, injector.lastChangeMs) < this.quietMs) return;
    const willFire = [...machine.timers].some(({ thread }) =>
      thread?.isRunning && !thread.node.isFrozen
    );
    if (willFire || injector.pending > 0) return;
    const busy = [...verdict.busyNodes];
    if (busy.every((node) => machine.nodes[node].isFrozen)) busy.forEach((node) => this.kill(node));
    else this.stop("DEADLOCK", "Deadlock");
  }

  private stop(code: Problem["code"], headline: string): void {
    if (this.problem !== undefined) return;
    const { outcomes } = this.verdict;
    const lines = this.threads.flatMap(({ actor }, rank) => {
      const outcome = outcomes[rank];
      if (outcome?.status === "lost") return [`rank ${rank} was lost: ${outcome.reason}`];
      const waits = (): string =>
        describeWaits(actor, this.world, outcomes, this.lastAgreements[rank] ?? "a uniform call");
      return outcome ? [] : [`rank ${rank} waits ${waits()}`];
    });
    const more = lines.length > RANKS_SHOWN ? [`and ${lines.length - RANKS_SHOWN} more ranks`] : [];
    this.problem = {
      code,
      message: [`${headline}:`, ...lines.slice(0, RANKS_SHOWN), ...more].join("\n"),
    };
  }

  private crash(rank: number, reason: string): void {
    const thread = this.threads[rank];
    thread.kill(() => this.verdict.report(thread.id, { type: "lost", reason }));
  }

  private kill(id: NodeId): void {
    const { nodes, clock } = this.machine;
    if (!nodes[id].isAlive) return;
    nodes[id].kill();
    this.verdict.nodeDied(id, "its node was killed");
    for (const node of nodes) {
      const delayMs = CONFIRMATION_MS * (1 + this.machine.random());
      clock.after(delayMs, () => node.act(() => node.core.learnDeath(id, true)));
    }
  }

  private onEvent(node: NodeId, event: NodeEvent): void {
    const { verdict } = this;
    if (verdict.deadNodes.has(node)) return;
    if (event.type === "nodeDied") verdict.nodeDied(event.node, "its node fell silent");
    if (event.type === "expelled") verdict.nodeDied(node, "its node was expelled");
    if (event.type !== "report") return;
    const report = event.report as RankReport;
    const value = this.values.get(event.from);
    verdict.report(event.from, report.type === "returned" ? { ...report, value } : report);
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
