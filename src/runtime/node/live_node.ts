import type { LaneNetwork } from "../../transport/lanes/sockets.ts";
import type { Hello, Mesh } from "../../transport/libp2p/mesh.ts";
import { debug } from "../../wire/debug.ts";
import type { Frame } from "../../wire/frame.ts";
import type { NodeId } from "../../wire/ids.ts";
import { CATCH_UP_DELAY_MS, heartbeatMs } from "../../wire/limits.ts";
import { NodeCore } from "./core.ts";
import type { NodeEvent, NodeSettings } from "./io.ts";

export interface LiveNodeOptions extends NodeSettings {
  /** Missing while this is the only node, and no other can join. */
  mesh?: Mesh;
  lanes?: LaneNetwork;
  deliver(frame: Frame): void;
  event(event: NodeEvent): void;
  /**
   * Present if nodes may join, as in a pool. Returns the answer to a node that wants to join, or
   * that only asks a question.
   */
  welcome?(hello: Hello): unknown;
}

const log = debug("node");

function reportMalformed(node: NodeId, message: string): void {
  console.error(`skein: node ${node} is expelled. ${message}`);
}

/** Gives a `NodeCore` real connections and a real clock, in a process or in a browser tab. */
export class LiveNode {
  readonly core: NodeCore;
  private ticker: ReturnType<typeof setInterval> | undefined;
  private catchUpTimer: ReturnType<typeof setTimeout> | undefined;
  private isFlushDue = false;
  private mesh: Mesh | undefined;

  constructor(private readonly options: LiveNodeOptions) {
    this.core = new NodeCore(options, {
      lanes: options.lanes,
      deliver: options.deliver,
      malformed: reportMalformed,
      dial: (node, again) => this.mesh?.dial(node, again),
      hangUp: (node) => this.mesh?.hangUp(node),
      disconnect: (node) => this.mesh?.disconnect(node),
      addressesOf: (node) => this.mesh?.addressesOf(node) ?? [],
      write: (node, packet) => this.mesh?.write(node, packet),
      gossip: (notice) => this.mesh?.gossip(notice),
      setNeighbours: (nodes) => this.mesh?.setNeighbours(nodes),
      schedule: () => {
        this.catchUpTimer ??= setTimeout(() => {
          this.catchUpTimer = undefined;
          this.act(() => this.core.catchUp());
        }, CATCH_UP_DELAY_MS);
      },
      event: (event) => {
        if (event.type !== "report") log("%d: %j", options.id, event);
        if (event.type === "joined") this.mesh?.learn(event.node, event.addresses);
        options.event(event);
      },
    });
    if (options.mesh !== undefined) this.attach(options.mesh);
  }

  /**
   * Starts the heartbeat. The other nodes' addresses must be known. Failure detection waits up to
   * `graceMs` for the first connections. Otherwise a slow handshake would look like silence, and
   * the polls that follow would open yet more connections.
   */
  start(graceMs = 0): void {
    const { core } = this;
    const intervalMs = heartbeatMs(this.options.timeoutMs);
    let graceEndMs = performance.now() + graceMs;
    this.ticker = setInterval(() => {
      if (performance.now() < graceEndMs && this.mesh?.isDialling) {
        return this.act(() => core.tickWhileConnecting(performance.now()));
      }
      graceEndMs = 0;
      this.act(() => core.tick(performance.now()));
    }, intervalMs);
    this.act(() => core.start());
  }

  async stop(): Promise<void> {
    clearInterval(this.ticker);
    await this.mesh?.stop();
  }

  /**
   * Runs a call to the core and schedules one `flush`, so that an event's messages leave in a
   * batch.
   */
  act<T>(call: () => T): T {
    if (!this.isFlushDue) queueMicrotask(this.flush);
    this.isFlushDue = true;
    return call();
  }

  /** Resolves once the other nodes have all that was sent to them, or after `limitMs`. */
  async awaitAcks(limitMs: number): Promise<void> {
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

  /** Adds the mesh later, since a node that starts alone gets one only when it needs it. */
  attach(mesh: Mesh): void {
    this.mesh = mesh;
    const { core, options: { welcome } } = this;
    const presumeDead = (node: NodeId): void => this.act(() => core.declareDead(node, false));
    mesh.events = {
      opened: (node) => this.act(() => core.opened(node)),
      closed: (node) => this.act(() => core.closed(node)),
      packet: (node, bytes) => this.act(() => core.fromWire(node, bytes)),
      gossip: (node, notice) => this.act(() => core.fromGossip(node, notice)),
      // A refused connection suggests a dead node. A pool acts on that at once, since a mistake
      // only repeats some work. A program waits until its supervisor or a quorum says so.
      refused: (node) =>
        welcome ? presumeDead(node) : this.options.event({ type: "refused", node }),
      malformed: (node, error) => {
        reportMalformed(node, error.message);
        presumeDead(node);
      },
      welcome: (hello) => welcome && this.act(() => welcome(hello)),
    };
  }
}
