import * as disk from "node:fs";
import type { RankTable } from "../../mpi/state/rank_table.ts";
import type { OutcomeTracker } from "../../program/supervisor/outcome_tracker.ts";
import type { RankSpec } from "../../program/supervisor/recruitment.ts";
import {
  type InitialWorld,
  type Program,
  Rank,
  type RankReport,
  sendReport,
} from "../../program/rank/rank.ts";
import { HostNews } from "../../program/rank/host_news.ts";
import { type Waits, waitsOf } from "../../program/rank/waits.ts";
import { Kind } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { Machine } from "../machine.ts";
import type { Recorder } from "../recorder.ts";
import { SimCache, type SimDisk } from "./sim_cache.ts";
import type { SimThread } from "./sim_thread.ts";

/** What a simulated rank needs of its simulation. */
export interface SimContext {
  readonly machine: Machine;
  readonly recorder: Recorder;
  readonly tracker: OutcomeTracker;
  /** After this long without any rank running, no timeout is left to expire. */
  readonly quietMs: number;
  /** Whether the ranks' return values are sent to the supervisor. */
  readonly keepsValues: boolean;
  /**
   * Counts a step, and applies the faults that are due at it. Returns true if the rank must stop.
   */
  step(simRank: SimulatedRank): boolean;
  report(actor: ActorId, report: RankReport): void;
}

/** A rank that polls this often in a row is taken to be waiting, and time moves on. */
const BUSY_POLLS = 8;
/** One simulated rank: its program on its thread. */
export class SimulatedRank {
  steps = 0;
  /** The last line that it has written with `console.log`. */
  lastLine: string | undefined;
  private readonly news: HostNews;
  private runner: Rank | undefined;
  private polling = { count: 0, sinceMs: 0 };

  constructor(
    /** Its index among all ranks: those of the world first, and then the others as they start. */
    readonly index: number,
    readonly thread: SimThread,
    readonly spec: RankSpec,
    private readonly disk: SimDisk,
    private readonly sim: SimContext,
  ) {
    this.news = new HostNews(thread.actor);
  }

  crash(reason: string): void {
    const { thread, sim } = this;
    thread.kill(() => {
      sim.report(thread.id, { type: "lost", reason });
      sim.report(thread.id, { type: "vacated" });
    });
  }

  waits(): Waits {
    return this.runner?.waits() ?? waitsOf(this.thread.actor);
  }

  /** Runs the program. Ranks that start together may share one `rankTable`, which saves memory. */
  start(program: Program, initial: InitialWorld, rankTable?: RankTable): void {
    const { thread, index, sim: { machine, recorder } } = this;
    let isSending = false;
    const runner = this.runner = new Rank(thread.actor, initial, {
      ...this.spec,
      news: this.news,
      keepsValues: this.sim.keepsValues,
      report: (report) => this.report(report),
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
    thread.onLog = (line) => this.lastLine = line;
    const cache = this.spec.rank === undefined
      ? undefined
      : new SimCache(this.disk, thread, machine);
    const start = (): void => void runner.run(program, cache, () => this.sim.step(this));
    machine.clock.after(machine.ringDelayMs(), () => thread.run(start));
  }

  private report(report: RankReport): void {
    const { thread, index, sim } = this;
    if (report.type === "returned" && thread.isRunning) sim.recorder.call(index);
    const send = (report: RankReport): void => thread.actor.sendToNode({ type: "report", report });
    sendReport(report, sim.keepsValues, send);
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
