import process from "node:process";
import { setImmediate } from "node:timers";
import { format } from "node:util";
import type { Frame } from "../wire/frame.ts";
import { type ActorId, actorId, type NodeId, nodeOf } from "../wire/ids.ts";
import { Clock, seededRandom } from "./clock.ts";
import { virtualGlobals } from "./globals.ts";
import { Network } from "./network.ts";
import { SimLanes } from "./parts/sim_lanes.ts";
import type { NodeObserver, SimEnvironment, SimNode } from "./parts/sim_node.ts";
import type { SimThread } from "./parts/sim_thread.ts";

export interface MachineOptions extends NodeObserver {
  seed: number;
  quiet: boolean;
  lanes?: boolean;
  sharedMemory?: boolean;
  ringMs: number;
  /** The one-way delay between two nodes, before jitter is added. */
  latencyMs(from: NodeId, to: NodeId): number;
}

/** Each delay is stretched by a seeded random share of up to this. */
const JITTER = 0.25;
/** The test runner's own timers get a turn after this many events. */
const EVENTS_PER_TURN = 20_000;

/** The virtual hardware: a clock, a network, nodes and threads, and the loop that drives them. */
export class Machine implements SimEnvironment {
  readonly clock = new Clock();
  readonly network: Network;
  readonly lanes: SimLanes | undefined;
  readonly nodes: SimNode[] = [];
  readonly threads = new Map<ActorId, SimThread>();
  readonly random: () => number;
  /** When a thread last ran. */
  lastActiveMs = 0;
  /** The timers that threads have set, and that have yet to fire. */
  readonly timers = new Set<{ thread: SimThread | undefined }>();
  /** The thread whose code is running. */
  private current: SimThread | undefined;
  private hasEntered = false;
  private readonly pendingIo: (() => Promise<void>)[] = [];

  constructor(readonly options: MachineOptions) {
    this.random = seededRandom(options.seed, -1);
    const delayMs = (from: NodeId, to: NodeId): number => this.jitter(options.latencyMs(from, to));
    this.network = new Network(this.clock, this.nodes, delayMs);
    this.lanes = options.lanes ? new SimLanes(this) : undefined;
  }

  ringDelayMs(): number {
    return this.jitter(this.options.ringMs);
  }

  deliver(frame: Frame): void {
    this.threads.get(frame.dst)?.put(actorId(nodeOf(frame.dst)), frame);
  }

  enter(thread: SimThread): void {
    this.current = thread;
    this.hasEntered = true;
    this.lastActiveMs = this.clock.nowMs;
  }

  /**
   * Notes that promises were settled outside any thread, so that their continuations run before the
   * next event.
   */
  markWoken(): void {
    this.hasEntered = true;
  }

  /** Queues real I/O, which runs before the next event while virtual time stands still. */
  realIo(io: () => Promise<void>): void {
    this.pendingIo.push(io);
  }

  /** Returns a function that cancels the timer. */
  startTimer(
    thread: SimThread | undefined,
    ms: number,
    callback: () => void,
    repeats = false,
  ): () => void {
    const timer = { thread };
    const fire = (): void => {
      if (!this.timers.has(timer)) return;
      if (repeats) arm();
      else this.timers.delete(timer);
      try {
        callback();
      } catch (error) {
        if (thread === undefined) throw error;
        thread.onUncaught(error);
      }
    };
    const arm = (): void => this.clock.after(ms || 0, () => thread ? thread.run(fire) : fire());
    this.timers.add(timer);
    arm();
    return () => void this.timers.delete(timer);
  }

  /** Lets time pass inside a thread that is polling. Other threads cannot go on meanwhile. */
  stepWithin(thread: SimThread): boolean {
    const stepped = this.clock.step();
    this.current = thread;
    return stepped;
  }

  /** Runs events until `isOver`. After each one, the code that it woke runs until it waits again. */
  async run(isOver: () => boolean): Promise<void> {
    const install = virtualGlobals({
      nowMs: () => this.clock.nowMs,
      random: () => (this.current ?? this).random(),
      startTimer: (ms, callback, repeats) => this.startTimer(this.current, ms, callback, repeats),
      logged: (args) => {
        if (this.current?.isRunning) {
          this.current.onLog?.(format(...args).trimEnd().split("\n").at(-1)!);
        }
      },
      mayPrint: () => !this.options.quiet && this.current?.isRunning !== false,
    });
    for (let goesOn = true; goesOn;) {
      for (const io of this.pendingIo.splice(0)) await io();
      // Each turn starts a task of the event loop, so no other code runs while the globals are swapped.
      await new Promise((resolve) => setImmediate(resolve));
      const restore = install();
      try {
        for (let events = 0; events < EVENTS_PER_TURN && this.pendingIo.length === 0; events++) {
          this.hasEntered = false;
          if (!(goesOn = !isOver() && this.clock.step())) break;
          // Let all woken code run: a `nextTick` queued from a microtask fires only once no
          // microtask is left.
          if (this.hasEntered) await new Promise((resolve) => process.nextTick(resolve));
        }
      } finally {
        restore();
      }
    }
  }

  private jitter(ms: number): number {
    return ms * (1 + JITTER * this.random());
  }
}
