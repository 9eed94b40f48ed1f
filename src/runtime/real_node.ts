import { Worker } from "node:worker_threads";
import type { Notice } from "../ft/notices.ts";
import type { Hello, Mesh } from "../transport/mesh.ts";
import { RingPort } from "../transport/ring_port.ts";
import { allocateRings } from "../transport/rings.ts";
import { messageOf } from "../wire/errors.ts";
import { type ActorId, actorId, type NodeId } from "../wire/ids.ts";
import { CATCH_UP_DELAY_MS, heartbeatMs } from "../wire/limits.ts";
import { NodeCore, type NodeEvent, type NodeSettings } from "./node_core.ts";
import type { ThreadData } from "./thread.ts";

export interface RealNodeOptions extends NodeSettings {
  /** For actors, apart from the main thread's. */
  seats: number;
  /** Missing in a job of one node. */
  mesh?: Mesh;
  event(event: NodeEvent): void;
  /** A thread has ended, and the others are being told. */
  threadEnded(actor: ActorId, reason: string): void;
  /** Present if the job is open. Returns the answer to a node that wants to join. */
  welcome?(hello: Hello): unknown;
}

const THREAD_HEAP_MB = 4096;

/** A node in a real process: gives a `NodeCore` its threads, rings, connections and clock. */
export class RealNode {
  readonly core: NodeCore;
  private readonly rings: SharedArrayBuffer[];
  private readonly port: RingPort;
  private readonly outputLock = new SharedArrayBuffer(4);
  private catchUpTimer: ReturnType<typeof setTimeout> | undefined;
  private isFlushDue = false;

  constructor(private readonly options: RealNodeOptions) {
    const { mesh, id } = options;
    this.rings = allocateRings(options.seats + 1);
    const port = this.port = new RingPort(this.rings, actorId(id), false);
    const core = this.core = new NodeCore(options, {
      deliver: (frame) => port.send(frame),
      dial: (node, again) => mesh?.dial(node, again),
      hangUp: (node) => mesh?.hangUp(node),
      write: (node, packet) => mesh?.write(node, packet),
      gossip: (notice) => mesh?.gossip(notice),
      setNeighbours: (nodes) => mesh?.setNeighbours(nodes),
      schedule: () => {
        this.catchUpTimer ??= setTimeout(() => {
          this.catchUpTimer = undefined;
          this.act(() => core.catchUp());
        }, CATCH_UP_DELAY_MS);
      },
      event: (event) => {
        if (event.type === "joined") mesh?.learn(event.node, event.addresses);
        options.event(event);
      },
    });
    port.onDelivered = () => core.flush();
    port.open({ receive: (frame) => core.fromActor(frame), isWaiting: false });
    if (mesh !== undefined) this.attach(mesh);
  }

  /** Starts the heartbeat. The other nodes' addresses must be known. */
  start(): void {
    const { core } = this;
    const intervalMs = heartbeatMs(this.options.timeoutMs);
    setInterval(() => this.act(() => core.tick(performance.now())), intervalMs);
    this.act(() => core.start());
  }

  /** Calls the core, and sends what that produces together with the rest of this event's output. */
  act<T>(call: () => T): T {
    if (!this.isFlushDue) queueMicrotask(this.flush);
    this.isFlushDue = true;
    return call();
  }

  /** Runs `entry` on a new thread, as an actor of this node. */
  startThread<T>(
    entry: URL,
    id: ActorId,
    data: Pick<ThreadData<T>, "setup" | "spins" | "prefix">,
  ): Worker {
    const workerData: ThreadData<T> = {
      ...data,
      id,
      rings: this.rings,
      outputLock: this.outputLock,
    };
    const worker = new Worker(entry, {
      workerData,
      // With a limit, running out of heap ends the thread and not the whole process.
      resourceLimits: { maxOldGenerationSizeMb: THREAD_HEAP_MB },
    });
    this.core.addActor(id);
    let cause: string | undefined;
    worker.on("error", (error) => cause = `its thread failed: ${messageOf(error)}`);
    worker.on("exit", (code) => {
      this.port.drain(id);
      this.bury(id);
      this.options.threadEnded(id, cause ?? `its thread exited with status ${code}`);
    });
    return worker;
  }

  /** Declares an actor dead. Nothing that it writes from now on has any effect. */
  bury(actor: ActorId): void {
    this.port.forget(actor);
    this.act(() => this.core.actorDied(actor));
  }

  /** Resolves once the other nodes have all that was sent to them, or after `limitMs`. */
  async settle(limitMs: number): Promise<void> {
    const { router } = this.core;
    const deadlineMs = performance.now() + limitMs;
    while (router.unsettled().length > 0 && performance.now() < deadlineMs) {
      this.core.flush();
      for (const node of router.unsettled()) router.ping(node);
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  }

  private readonly flush = (): void => {
    this.isFlushDue = false;
    this.core.flush();
  };

  private attach(mesh: Mesh): void {
    const { core, options: { welcome } } = this;
    const presumeDead = (node: NodeId): void => this.act(() => core.declareDead(node, false));
    mesh.events = {
      opened: (node) => this.act(() => core.opened(node)),
      closed: (node) => this.act(() => core.closed(node)),
      packet: (node, bytes) => this.act(() => core.fromWire(node, bytes)),
      gossip: (node, notice) => this.act(() => core.fromGossip(node, notice as Notice)),
      // A pool loses nothing by a wrong guess. A program waits for its supervisor, or for a quorum.
      refused: (node) => welcome && presumeDead(node),
      malformed: (node, error) => {
        console.error(`skein: node ${node} is expelled. ${error.message}`);
        presumeDead(node);
      },
      welcome: (hello) => welcome && this.act(() => welcome(hello)),
    };
  }
}
