import { keyOf, type Notice } from "../../ft/notices.ts";
import { NodeCore } from "../../runtime/node/core.ts";
import type { NodeEvent, NodeSettings } from "../../runtime/node/io.ts";
import { SharedBlocks } from "../../runtime/threads/shared_blocks.ts";
import { decodePacket } from "../../transport/link.ts";
import type { Frame } from "../../wire/frame.ts";
import type { NodeId } from "../../wire/ids.ts";
import { CATCH_UP_DELAY_MS, heartbeatMs } from "../../wire/limits.ts";
import type { Clock } from "../clock.ts";
import type { Network, NetworkNode } from "../network.ts";
import type { SimLanes } from "./sim_lanes.ts";

/** What a simulated node needs of the machine that it runs on. */
export interface SimEnvironment {
  readonly clock: Clock;
  readonly network: Network;
  readonly lanes?: SimLanes;
  readonly nodes: readonly SimNode[];
  /** Puts a frame in the ring of one of the node's actors. */
  deliver(frame: Frame): void;
  readonly options: NodeObserver;
}

/** What the owner of a simulation hears from its nodes. */
export interface NodeObserver {
  event(node: NodeId, event: NodeEvent): void;
  /** Called just before a numbered packet is sent, which is a moment at which faults can happen. */
  packet(): void;
}

/** A node's main thread: the production core, on the virtual clock and network. */
export class SimNode implements NetworkNode {
  readonly core: NodeCore;
  readonly blocks = new SharedBlocks();
  isAlive = true;
  onRefused: ((node: NodeId) => void) | undefined;
  private freezes = 0;
  private deferred: (() => void)[] = [];
  private neighbours: NodeId[] = [];
  private readonly gossiped = new Set<string>();
  private isCatchUpDue = false;
  private readonly id: NodeId;

  constructor(
    private readonly settings: NodeSettings,
    private readonly machine: SimEnvironment,
  ) {
    const id = this.id = settings.id;
    this.core = new NodeCore(settings, {
      lanes: machine.lanes?.networkOf(id),
      deliver: (frame) => machine.deliver(frame),
      dial: (node, again) => machine.network.dial(id, node, again),
      hangUp: (node) => machine.network.hangUp(id, node),
      disconnect: (node) => machine.network.hangUp(id, node),
      addressesOf: () => [],
      write: (node, packet) => {
        if (decodePacket(packet).seq > 0) machine.options.packet();
        this.send(node, ({ core }) => core.fromWire(id, packet));
      },
      gossip: (notice) => this.spread(notice),
      setNeighbours: (nodes) => {
        this.neighbours = nodes;
        for (const node of nodes) machine.network.dial(id, node, false);
      },
      schedule: () => {
        if (this.isCatchUpDue) return;
        this.isCatchUpDue = true;
        this.later(CATCH_UP_DELAY_MS, () => {
          this.isCatchUpDue = false;
          this.core.catchUp();
        });
      },
      event: (event) => this.isAlive && machine.options.event(id, event),
    });
  }

  get isFrozen(): boolean {
    return this.freezes > 0;
  }

  /** Starts the heartbeat. `phase`, in [0, 1), keeps the nodes from ticking at the same instant. */
  start(phase: number): void {
    const intervalMs = heartbeatMs(this.settings.timeoutMs);
    const tick = (): void => {
      this.core.tick(this.machine.clock.nowMs);
      this.later(intervalMs, tick);
    };
    this.later(intervalMs * (0.5 + phase), tick);
    this.act(() => this.core.start());
  }

  /** Runs `work` in this process: now, after it has thawed, or never if it is dead. */
  whenRunning(work: () => void): void {
    if (!this.isAlive) return;
    if (this.isFrozen) this.deferred.push(work);
    else work();
  }

  act(work: () => void): void {
    this.whenRunning(() => {
      work();
      this.core.flush();
    });
  }

  later(ms: number, work: () => void): void {
    this.machine.clock.after(ms, () => this.act(work));
  }

  /** A positive `change` freezes the node, and a negative one undoes that. */
  freeze(change: number): void {
    this.freezes += change;
    if (this.isFrozen) return;
    for (const work of this.deferred.splice(0)) {
      this.machine.clock.after(0, () => this.whenRunning(work));
    }
    this.machine.network.resume();
  }

  kill(): void {
    this.isAlive = false;
    this.freezes = 0;
    this.deferred = [];
    this.machine.network.hangUpAll(this.id);
    this.machine.lanes?.closeAll(this.id);
  }

  opened(node: NodeId): void {
    this.act(() => this.core.opened(node));
  }

  closed(node: NodeId): void {
    this.whenRunning(() => this.core.closed(node));
  }

  refused(node: NodeId): void {
    this.act(() => this.onRefused?.(node));
  }

  private send(node: NodeId, arrive: (there: SimNode) => void): void {
    if (!this.isAlive) return;
    const there = this.machine.nodes[node];
    this.machine.network.send(this.id, node, () => there.act(() => arrive(there)));
  }

  /** Stands in for gossipsub, by flooding the notice to the neighbours over open connections. */
  private spread(notice: Notice, from?: NodeId): void {
    this.gossiped.add(keyOf(notice));
    for (const node of this.neighbours) {
      if (node === from) continue;
      this.send(node, (there) => {
        const isNew = !there.gossiped.has(keyOf(notice));
        if (isNew && there.core.fromGossip(this.id, notice)) there.spread(notice, this.id);
      });
    }
  }
}
