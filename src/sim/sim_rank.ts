import * as disk from "node:fs";
import type { RankTable } from "../mpi/state/rank_table.ts";
import type { OutcomeTracker } from "../program/supervisor/outcome_tracker.ts";
import type { RankSpec } from "../program/supervisor/process_manager.ts";
import { type InitialWorld, type Program, Rank, type RankReport } from "../program/rank/rank.ts";
import { Kind } from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";
import type { Machine } from "./machine.ts";
import type { Recorder } from "./recorder.ts";
import type { SimThread } from "./sim_thread.ts";

/** What a simulated rank needs of its simulation. */
export interface SimContext {
  readonly machine: Machine;
  readonly recorder: Recorder;
  readonly tracker: OutcomeTracker;
  /** After this long without any rank running, no timeout is left to expire. */
  readonly quietMs: number;
  /**
   * Counts a step, and applies the faults that are due at it. Returns true if the rank must stop.
   */
  step(simRank: SimulatedRank): boolean;
  report(actor: ActorId, report: RankReport): void;
}

type Offer = { type: "request"; id: number; request: { value: unknown } };

/** A rank that polls this often in a row is taken to be waiting, and time moves on. */
const BUSY_POLLS = 8;
/** One simulated rank: its program on its thread. */
export class SimulatedRank {
  steps = 0;
  /**
   * Return values wait here instead of being encoded, so that a test's program can return anything.
   */
  private readonly values: unknown[] = [];
  private polling = { count: 0, sinceMs: 0 };

  constructor(
    /** Its index among all ranks: those of the world first, and then the others as they start. */
    readonly index: number,
    readonly thread: SimThread,
    private readonly spec: RankSpec,
    private readonly sim: SimContext,
  ) {}

  crash(reason: string): void {
    const { thread, sim } = this;
    thread.kill(() => {
      sim.report(thread.id, { type: "lost", reason });
      sim.report(thread.id, { type: "vacated" });
    });
  }

  /** Puts back the value that `pack` took out of a report. */
  unpack(report: RankReport): RankReport {
    if (report.type === "returned") return { ...report, value: this.values.shift() };
    if (!isOffer(report)) return report;
    return { ...report, request: { ...report.request, value: this.values.shift() } };
  }

  /** Runs the program. Ranks that start together may share one `rankTable`, which saves memory. */
  start(program: Program, initial: InitialWorld, rankTable?: RankTable): void {
    const { thread, index, sim: { machine, recorder } } = this;
    let isSending = false;
    const runner = new Rank(thread.actor, initial, {
      ...this.spec,
      signal: new AbortController().signal,
      keepsValues: true,
      report: (report) => thread.actor.sendToNode({ type: "report", report: this.pack(report) }),
      io: {
        disk,
        later: (ms, callback) => void machine.startTimer(thread, ms, callback),
        die: (reason) => this.crash(reason),
        expose: (context, array) => {
          thread.node.act(() => thread.node.core.expose(thread.id, context, array));
          return Promise.resolve();
        },
        step: (call) => {
          isSending = call === "send" || call === "sendrecv";
          if (thread.isRunning) recorder.call(index, call);
          return this.sim.step(this);
        },
        polled: () => this.polled(),
      },
    }, rankTable);
    thread.onSend = (frame) => {
      if (frame.kind !== Kind.Eager && frame.kind !== Kind.Offer) return;
      // The message of a plain send belongs to the step of its call.
      if (isSending || !this.sim.step(this)) recorder.sent(index, frame);
      isSending = false;
    };
    thread.actor.mailbox.onMatch = (context, envelope) =>
      recorder.received(index, context, envelope);
    thread.onUncaught = (error) => runner.fail(error);
    const start = (): void => void runner.run(program, () => this.sim.step(this));
    machine.clock.after(machine.ringDelayMs(), () => thread.run(start));
  }

  private pack(report: RankReport): RankReport {
    if (report.type === "returned") {
      this.sim.recorder.call(this.index);
      this.values.push(report.value);
      return { ...report, value: undefined };
    }
    if (!isOffer(report)) return report;
    this.values.push(report.request.value);
    return { ...report, request: { ...report.request, value: undefined } };
  }

  private polled(): void {
    const { thread, polling, sim: { machine, quietMs } } = this;
    if (polling.count++ === 0) {
      polling.sinceMs = machine.clock.nowMs;
      queueMicrotask(() => this.polling = { count: 0, sinceMs: 0 });
    }
    if (polling.count <= BUSY_POLLS) return;
    if (machine.clock.nowMs - polling.sinceMs <= quietMs && thread.isRunning) {
      return void (polling.count % BUSY_POLLS === 0 && machine.stepWithin(thread));
    }
    throw new Error(
      "This rank polls without ever awaiting. In the simulator all ranks share one thread, so the " +
        "others cannot run: put `await context.sleep(1)` in the loop",
    );
  }
}

function isOffer(report: RankReport): report is Offer {
  return report.type === "request" && (report.request as { type: string }).type === "offer";
}
