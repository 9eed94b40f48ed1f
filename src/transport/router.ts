/**
 * Routes a node's links over its connections, as a state machine without I/O. A link goes directly
 * to its peer, or through one other node while the direct route is broken.
 *
 * Changing the route is safe at any time, because the link then resends from its last acknowledged
 * packet and the receiver drops repeats. A packet is relayed at most once, so it cannot loop.
 *
 * In a pool it closes the connections that neither end needs (`IdleConnections`).
 *
 * The router also enforces fencing: a packet from a node that has been declared dead is dropped
 * before any of its frames is read, and is answered with `Fenced` so that the node learns of that.
 */
import { malformed } from "../wire/errors.ts";
import { decodeFrames, encodeFrame, type Frame } from "../wire/frame.ts";
import { type NodeId, nodeOf } from "../wire/ids.ts";
import { IDLE_DATA_CONNECTION_MS } from "../wire/limits.ts";
import type { IdleConnections } from "./idle_connections.ts";
import {
  decodePacket,
  encodeForPacket,
  encodePacket,
  Flag,
  Link,
  PACKET_HEADER_BYTES,
} from "./link.ts";

/** Connections to other nodes: libp2p, or the simulator's network. */
export interface Connections {
  /** Starts to connect, unless there is a connection and `again` is false. */
  dial(node: NodeId, again: boolean): void;
  /** Closes the connection to a node that is dead, and forgets where it was. */
  hangUp(node: NodeId): void;
  /** Closes the connection to a node that may be dialled again. */
  disconnect(node: NodeId): void;
  /** Sends a packet, which may be lost. The caller never changes its bytes afterwards. */
  write(node: NodeId, packet: Uint8Array): void;
}

export interface RouterEvents {
  isFenced(node: NodeId): boolean;
  frame(frame: Frame, from: NodeId): void;
  /** Called when a packet shows that traffic passes in both directions between the two nodes. */
  answered(node: NodeId): void;
  /** Called when another node says that it has declared this one dead. */
  expelled(by: NodeId): void;
}

interface Route {
  link: Link;
  /** The node that the traffic goes through: the peer itself, or a relay. */
  via: NodeId;
  heardAtTick: number;
  sentAtTick: number;
  echoAtTick: number;
  stalledTicks: number;
  patienceTicks: number;
}

/** A peer counts as recently heard for this many ticks. There is one tick for each heartbeat. */
const RECENT_TICKS = 2;
const FIRST_PATIENCE_TICKS = 3;

/** A node's links, and the route that each one takes. */
export class Router {
  /** The nodes to which a connection is open, oldest first. */
  readonly connected = new Set<NodeId>();
  private readonly routes = new Map<NodeId, Route>();
  private readonly dirty = new Set<NodeId>();
  private ticks = 0;

  constructor(
    private readonly self: NodeId,
    private readonly wires: Connections,
    private readonly events: RouterEvents,
    /** Without it, as in a program, connections stay open. */
    private readonly idle?: IdleConnections,
  ) {}

  /** Queues a frame, to arrive once and in order within its class. `flush` sends it. */
  send(frame: Frame, isControl: boolean): void {
    const node = nodeOf(frame.dst);
    if (this.events.isFenced(node)) return;
    this.route(node).link.push(encodeForPacket(frame), isControl);
    this.dirty.add(node);
  }

  /** Sends a frame that is worthless when late, and so is never repeated. */
  sendOnce(frame: Frame): void {
    this.emit(nodeOf(frame.dst), 0, 0, [encodeFrame(frame)]);
  }

  ping(node: NodeId): void {
    this.emit(node, Flag.Ping);
  }

  flush(): void {
    if (this.dirty.size === 0) return;
    for (const node of this.dirty) {
      const route = this.routes.get(node);
      if (route === undefined || !this.ensureConnected(route.via)) continue;
      if (route.link.hasDataUnderWay) this.idle?.use(route.via, IDLE_DATA_CONNECTION_MS);
      route.link.transmit((seq, frames) => this.emit(node, 0, seq, frames));
      if (route.link.mustAck) this.emit(node, 0);
    }
    this.dirty.clear();
  }

  /** The nodes that have not yet acknowledged all that was sent to them. */
  unsettled(): NodeId[] {
    return [...this.routes].filter(([, route]) => !route.link.isSettled).map(([node]) => node);
  }

  withDataUnderWay(): NodeId[] {
    return [...this.routes].filter(([, route]) => route.link.hasDataUnderWay).map(([node]) => node);
  }

  /** Whether a node's window is full, with more waiting behind it. */
  isBackedUp(node: NodeId): boolean {
    return this.routes.get(node)?.link.isBackedUp === true;
  }

  /** The node that another's traffic goes through: itself, or a relay. */
  viaOf(node: NodeId): NodeId {
    return this.routes.get(node)?.via ?? node;
  }

  /** Sends a node's traffic through `via`, until the direct way answers again. */
  reroute(node: NodeId, via: NodeId): void {
    const route = this.route(node);
    if (route.via === via) return;
    route.via = via;
    this.resend(node, route);
  }

  /** Call when a connection has opened. Its links resend from their last acknowledged packets. */
  opened(via: NodeId): void {
    this.connected.add(via);
    this.idle?.opened(via);
    if (this.events.isFenced(via)) return this.refuse(via, via);
    for (const [node, route] of this.routes) if (route.via === via) this.resend(node, route);
    this.ping(via);
  }

  /** Returns whether the connection was idle, in which case its close says nothing about the node. */
  closed(via: NodeId): boolean {
    this.connected.delete(via);
    return this.idle?.closed(via) === true;
  }

  /**
   * Call once a heartbeat, to give up the connections that are idle and lead to no neighbour. All are
   * kept while there is no way to some neighbour, since any of them may be needed as its relay.
   */
  releaseIdle(elapsedMs: number, neighbours: NodeId[] | undefined): void {
    if (this.idle === undefined) return;
    const vias = neighbours?.map((node) => this.viaOf(node));
    const needed = vias?.every((via) => this.connected.has(via)) ? vias : this.connected;
    for (const via of needed) this.idle.use(via);
    for (const via of this.idle.tick(elapsedMs)) this.signal(Flag.Idle, via, via);
  }

  /** Drops all that is queued for a dead node. */
  forget(dead: NodeId): void {
    this.routes.delete(dead);
    for (const [node, route] of this.routes) if (route.via === dead) this.reroute(node, node);
    if (this.connected.has(dead)) this.refuse(dead, dead);
    this.wires.hangUp(dead);
  }

  tick(): void {
    this.ticks++;
    for (const [node, route] of this.routes) {
      // A probe dials the direct route, which a pool does only for a link that is in use.
      const isInUse = this.idle === undefined || this.ticks - route.sentAtTick <= RECENT_TICKS;
      if (route.via !== node && isInUse) this.emit(node, Flag.Probe, 0, [], node);
      if (route.link.owesAck) this.emit(node, 0);
      // A relay, or a connection whose buffer is full, drops packets silently, so a stalled link
      // resends. The wait doubles each time, so that repeats cannot swamp a link that is merely
      // slow.
      const stalled = !route.link.isSettled && this.ticks - route.heardAtTick <= RECENT_TICKS;
      if (stalled && ++route.stalledTicks > route.patienceTicks) {
        route.patienceTicks *= 2;
        this.resend(node, route);
      }
    }
  }

  /** Takes a packet from the connection to `via`. Throws if it is malformed. */
  receive(via: NodeId, bytes: Uint8Array): void {
    const { flags, from, to, seq, ack } = decodePacket(bytes);
    if (this.events.isFenced(via) || this.events.isFenced(from)) {
      if (!(flags & Flag.Fenced)) this.refuse(from, via);
      return;
    }
    if (flags & Flag.Idle) return void (this.idle?.offer(via) && this.wires.disconnect(via));
    this.idle?.use(via);
    // Check the frames even if the packet is only relayed, since the next node would blame this
    // one.
    const frames = decodeFrames(bytes.subarray(PACKET_HEADER_BYTES));
    if (frames.some((frame) => nodeOf(frame.src) !== from || nodeOf(frame.dst) !== to)) {
      throw malformed("a frame is addressed differently from its packet");
    }
    if (to !== this.self) {
      if (via === from && !this.events.isFenced(to) && this.ensureConnected(to)) {
        this.idle?.use(to);
        this.wires.write(to, bytes);
      }
      return;
    }
    if (flags & Flag.Fenced) return this.events.expelled(from);
    const route = this.route(from);
    route.heardAtTick = this.ticks;
    if (flags & Flag.Echo) {
      route.echoAtTick = this.ticks;
      this.reroute(from, from);
    } else if (via !== from && this.ticks - route.echoAtTick > RECENT_TICKS) {
      this.reroute(from, via);
    }
    if (route.link.acknowledge(ack)) {
      route.stalledTicks = 0;
      route.patienceTicks = FIRST_PATIENCE_TICKS;
    }
    const isNew = seq === 0 || route.link.accept(seq, bytes.length);
    this.dirty.add(from);
    if (flags & Flag.Probe) this.emit(from, Flag.Echo, 0, [], from);
    if (flags & Flag.Ping) this.emit(from, 0);
    if (flags & Flag.Hearing) this.events.answered(from);
    if (isNew) { for (const frame of frames) this.events.frame(frame, from); }
  }

  private route(node: NodeId): Route {
    let route = this.routes.get(node);
    if (route === undefined) {
      route = {
        link: new Link(),
        via: node,
        heardAtTick: -Infinity,
        sentAtTick: -Infinity,
        echoAtTick: -Infinity,
        stalledTicks: 0,
        patienceTicks: FIRST_PATIENCE_TICKS,
      };
      this.routes.set(node, route);
    }
    return route;
  }

  private resend(node: NodeId, route: Route): void {
    route.link.rewind();
    route.stalledTicks = 0;
    this.dirty.add(node);
  }

  /** Returns whether there is a connection to the node, and starts to dial if there is none. */
  private ensureConnected(node: NodeId): boolean {
    if (this.connected.has(node)) return true;
    this.wires.dial(node, false);
    return false;
  }

  private emit(to: NodeId, flags: number, seq = 0, frames: Uint8Array[] = [], via?: NodeId): void {
    if (this.events.isFenced(to)) return;
    const route = this.route(to);
    if (via === undefined) route.sentAtTick = this.ticks;
    via ??= route.via;
    if (!this.ensureConnected(via)) return;
    this.idle?.use(via);
    if (this.ticks - route.heardAtTick <= RECENT_TICKS) flags |= Flag.Hearing;
    const ack = route.link.takeAck();
    this.wires.write(via, encodePacket({ flags, from: this.self, to, seq, ack }, frames));
  }

  private refuse(to: NodeId, via: NodeId): void {
    this.signal(Flag.Fenced, to, via);
  }

  /** Sends a packet that has only a flag, and belongs to no link. */
  private signal(flags: number, to: NodeId, via: NodeId): void {
    this.wires.write(via, encodePacket({ flags, from: this.self, to, seq: 0, ack: 0 }, []));
  }
}
