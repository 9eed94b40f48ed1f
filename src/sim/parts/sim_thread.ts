import { Actor } from "../../actors/actor.ts";
import type { Endpoint, Look, SharedMemory } from "../../transport/endpoint.ts";
import type { Frame } from "../../wire/frame.ts";
import { type ActorId, actorId, nodeOf } from "../../wire/ids.ts";
import { Queue } from "../../wire/queue.ts";
import type { Clock } from "../clock.ts";
import type { SimLanes } from "./sim_lanes.ts";
import type { SimNode } from "./sim_node.ts";

/** What a simulated thread needs of the machine that it runs on. */
export interface ThreadEnvironment {
  readonly clock: Clock;
  readonly lanes?: SimLanes;
  readonly options: { sharedMemory?: boolean };
  readonly threads: ReadonlyMap<ActorId, SimThread>;
  ringDelayMs(): number;
  /** Called before any of the thread's code runs. */
  enter(thread: SimThread): void;
}

/** The frames on their way from one thread of a node to another. */
interface Ring {
  frames: Queue<Frame>;
  lastDueMs: number;
}

/** An actor's thread: the production actor, with rings on the virtual clock. */
export class SimThread implements Endpoint {
  readonly actor: Actor;
  readonly shared: SharedMemory | undefined;
  isDead = false;
  /**
   * Called before each frame that the mailbox sends. It may kill the thread, and then the frame is
   * lost.
   */
  onSend: ((frame: Frame) => void) | undefined;
  /** Called with the last line of each `console.log`. */
  onLog: ((line: string) => void) | undefined;
  /** Called with whatever a timer's callback throws. */
  onUncaught: (error: unknown) => void = (error) => {
    throw error;
  };
  private readonly inbound = new Map<ActorId, Ring>();
  private readonly looks = new Set<Look>();
  private isLookDue = false;
  private readonly toNode = newRing();

  constructor(
    readonly id: ActorId,
    readonly node: SimNode,
    private readonly machine: ThreadEnvironment,
    budgetBytes: number,
    readonly random: () => number,
  ) {
    this.shared = machine.options.sharedMemory ? this.sharedMemory() : undefined;
    this.actor = new Actor(id, this, budgetBytes);
    node.core.addActor(id);
    const { lanes } = machine;
    if (lanes === undefined) return;
    this.actor.useLanes({
      open: (handle, events) => lanes.open(handle, events, (work) => this.run(work)),
      thresholdBytes: 1,
    });
  }

  get isRunning(): boolean {
    return !this.isDead && this.node.isAlive;
  }

  admits(frame: Frame): boolean {
    if (this.isRunning) this.onSend?.(frame);
    return this.isRunning;
  }

  send(frame: Frame): boolean {
    if (!this.isRunning) return false;
    const neighbour = nodeOf(frame.dst) === nodeOf(this.id) && this.machine.threads.get(frame.dst);
    if (neighbour) neighbour.put(this.id, frame);
    else if (nodeOf(frame.dst) !== nodeOf(this.id) || frame.dst === actorId(nodeOf(this.id))) {
      this.enqueue(this.toNode, frame, () => this.node.act(() => this.passToNode(1)));
    }
    return true;
  }

  /** Puts a frame in the ring from `writer`: another thread of this node, or its main thread. */
  put(writer: ActorId, frame: Frame): void {
    if (this.isDead) return;
    let ring = this.inbound.get(writer);
    if (ring === undefined) this.inbound.set(writer, ring = newRing());
    this.enqueue(ring, frame, () => this.run(() => this.take(ring)));
  }

  drain(writer: ActorId): void {
    const ring = this.inbound.get(writer);
    while (ring !== undefined && ring.frames.length > 0) this.take(ring);
  }

  /** Runs `work` on this thread, unless it is dead. */
  run(work: () => void): void {
    this.node.whenRunning(() => {
      if (this.isDead) return;
      this.machine.enter(this);
      work();
    });
  }

  /** Ends the thread. Its node takes what it has written, and then tells everyone. */
  kill(then?: () => void): void {
    if (!this.isRunning) return;
    this.isDead = true;
    this.node.later(this.machine.ringDelayMs(), () => {
      this.passToNode(Infinity);
      this.node.core.actorDied(this.id);
      this.node.core.lanes.release(this.id);
      then?.();
    });
  }

  poll(): void {}

  forget(): void {}

  expect(): void {}

  flushed(): Promise<void> {
    return Promise.resolve();
  }

  private sharedMemory(): SharedMemory {
    return {
      requestBlock: (context, count, bytes, got) => {
        const block = this.node.blocks.claim(context, count, bytes);
        this.soon(() => got(block, new Uint8Array(block)));
      },
      watch: (look) => {
        this.looks.add(look);
        this.lookSoon();
      },
      unwatch: (look) => void this.looks.delete(look),
      wake: (actor) => this.machine.threads.get(actor)?.lookSoon(),
      pause: () => false,
      isYieldDue: () => false,
    };
  }

  private lookSoon(): void {
    if (this.isLookDue) return;
    this.isLookDue = true;
    this.soon(() => {
      this.isLookDue = false;
      for (const look of this.looks) look(true);
    });
  }

  private soon(work: () => void): void {
    this.machine.clock.after(this.machine.ringDelayMs(), () => this.run(work));
  }

  private enqueue(ring: Ring, frame: Frame, arrive: () => void): void {
    const { clock } = this.machine;
    ring.frames.push({ ...frame, body: new Uint8Array(frame.body) });
    ring.lastDueMs = Math.max(ring.lastDueMs, clock.nowMs + this.machine.ringDelayMs());
    clock.at(ring.lastDueMs, arrive);
  }

  private take(ring: Ring): void {
    const frame = ring.frames.shift();
    if (frame !== undefined) this.actor.receive(frame);
  }

  private passToNode(limit: number): void {
    const { frames } = this.toNode;
    for (; limit > 0 && frames.length > 0; limit--) this.node.core.fromActor(frames.shift()!);
  }
}

function newRing(): Ring {
  return { frames: new Queue(), lastDueMs: 0 };
}
