/**
 * A rank's lanes, as a state machine without I/O. A lane is a socket to a rank on another node,
 * which this rank's own thread writes and reads. Frames reach the peer exactly once and in order,
 * however often the pair switches between a lane and the link:
 *
 * - **To the lane.** With its first frame, the rank tells its node, which sends a `START` mark down
 *   the link, behind the earlier frames. The peer reads the socket only once it has that mark.
 * - **On the lane.** Each frame is appended to the send log, and is then as good as sent: whatever
 *   the socket does not deliver, the node sends from the log over the link (lane_manager.ts).
 * - **Back to the link.** The rank tells its node, which sends the rest of the log before it passes
 *   on any later frame.
 */
import { malformed, messageOf } from "../../wire/errors.ts";
import { controlFrame, type Frame, Kind } from "../../wire/frame.ts";
import { type ActorId, actorId, nodeOf } from "../../wire/ids.ts";
import { LANE_FRAME_BYTES, MAX_LANE_MISSES, MAX_LANE_THRESHOLD_BYTES } from "../../wire/limits.ts";
import type { LaneEvent, LaneRequest } from "../../wire/messages.ts";
import type { Endpoint } from "../endpoint.ts";
import { Inbound } from "./inbound.ts";
import { LogWriter } from "./send_log.ts";
import { BROKEN, type LaneSocket, type OpenSocket } from "./sockets.ts";

/** The `note` of a frame of the kind `Lane`. */
export const Mark = {
  /** The sender's later frames are in the stream of the lane that `context` names. */
  START: 0,
  /** The body is the part of that stream at the offset `size`. */
  BYTES: 1,
  /** The same, and the first of the parts that are sent because the lane seems to be stuck. */
  OVERDUE: 2,
} as const;

/** One turn reads at most this often, so that a long message does not hold up everything else. */
const READS_PER_TURN = 64;

interface Lane {
  readonly id: number;
  readonly socket: LaneSocket;
  readonly log: LogWriter;
  /** How many bytes have been read from the socket. */
  readBytes: number;
  /** How often the link has been first with overdue bytes since the socket last gave anything. */
  misses: number;
  /** Set while the node has yet to hear that the log is in use: the sends that wait for that. */
  waiting: (() => void)[] | undefined;
}

interface Peer {
  readonly actor: ActorId;
  /** What has gone over the link since the last lane, and how much of it earns a new one. */
  linkBytes: number;
  thresholdBytes: number;
  lane: Lane | undefined;
  /** The peer's latest stream. It outlasts the lane, since the rest of it may come by the link. */
  inbound: Inbound | undefined;
  isDelivering: boolean;
}

export interface LanesOptions {
  self: ActorId;
  /** The way to this rank's node, and so to the links. */
  endpoint: Pick<Endpoint, "send">;
  open: OpenSocket;
  deliver(frame: Frame): void;
  /** A rank asks for a lane once it has sent a peer this much. */
  thresholdBytes: number;
}

export class Lanes {
  private readonly peers = new Map<ActorId, Peer>();

  constructor(private readonly options: LanesOptions) {}

  /** Like `Endpoint.send`, for a frame of the mailbox to an actor on another node. */
  send(frame: Frame, written?: () => void): boolean {
    const peer = this.peer(frame.dst);
    const { lane, inbound } = peer;
    if (lane?.log.append(frame, inbound?.laneId === lane.id ? inbound.received : 0)) {
      if (lane.log.needsWatching()) this.announce(lane);
      this.write(peer, lane);
      if (written !== undefined) lane.waiting?.push(written);
      return lane.waiting === undefined;
    }
    this.close(peer);
    if ((peer.linkBytes += LANE_FRAME_BYTES + frame.body.length) >= peer.thresholdBytes) {
      peer.linkBytes = -Infinity;
      this.tellNode({ type: "laneWanted", peer: peer.actor });
    }
    return this.options.endpoint.send(frame, written);
  }

  /** Takes a frame of the kind `Lane`, which has come over the link. */
  receive({ src, context: id, size: offset, note: mark, body }: Frame): void {
    const peer = this.peer(src);
    if (mark === Mark.START) {
      peer.inbound = new Inbound(id);
      if (peer.lane?.id === id) peer.lane.socket.startReading();
      return;
    }
    const { inbound } = peer;
    if (inbound?.laneId !== id) return;
    this.read(peer, Infinity);
    if (offset + body.length <= inbound.received) return;
    try {
      inbound.add(offset, body);
    } catch (error) {
      return this.accuse(peer, error);
    }
    this.deliverFrames(peer, inbound);
    // A lane whose packets are dropped on the way never reports an error.
    if (peer.lane?.id !== id) inbound.trim();
    else if (mark === Mark.OVERDUE && ++peer.lane.misses >= MAX_LANE_MISSES) this.close(peer);
  }

  learn(event: LaneEvent): void {
    const peer = this.peer(event.peer);
    if (event.type === "laneRefused") return this.backOff(peer, 8);
    if (event.type === "laneShutDown") {
      return peer.lane?.id === event.id ? this.drain(peer) : undefined;
    }
    const socket = this.options.open(event.handle, {
      readable: () => this.read(peer, READS_PER_TURN),
      writable: () => this.write(peer, lane),
    });
    const log = new LogWriter(socket.memory);
    const lane: Lane = { id: event.id, socket, log, readBytes: 0, misses: 0, waiting: undefined };
    peer.lane = lane;
    if (peer.inbound?.laneId === lane.id) socket.startReading();
  }

  /** Delivers what has arrived from the actors that have died, and then closes their lanes. */
  forget(isDead: (actor: ActorId) => boolean): void {
    for (const peer of this.peers.values()) {
      if (!isDead(peer.actor)) continue;
      this.drain(peer);
      this.peers.delete(peer.actor);
    }
  }

  private peer(actor: ActorId): Peer {
    let peer = this.peers.get(actor);
    if (peer === undefined) {
      peer = {
        actor,
        linkBytes: 0,
        thresholdBytes: this.options.thresholdBytes,
        lane: undefined,
        inbound: undefined,
        isDelivering: false,
      };
      this.peers.set(actor, peer);
    }
    return peer;
  }

  /** Has the node watch the log. Until the node is sure to hear of that, no send is complete. */
  private announce(lane: Lane): void {
    const waiting = lane.waiting ?? [];
    const written = (): void => {
      lane.waiting = undefined;
      for (const callback of waiting.splice(0)) callback();
    };
    if (!this.tellNode({ type: "laneUsed", id: lane.id }, written)) lane.waiting = waiting;
  }

  private write(peer: Peer, { socket, log }: Lane): void {
    const count = socket.write(log.unwritten);
    if (count !== BROKEN) log.written += count;
    // A read that is under way goes on to the end of what has arrived, and then closes the lane.
    else if (!peer.isDelivering) this.drain(peer);
  }

  /** Takes what has arrived, since the peer's node may be gone, and closes the lane. */
  private drain(peer: Peer): void {
    this.read(peer, Infinity);
    this.close(peer);
  }

  private read(peer: Peer, limit: number): void {
    const { lane, inbound } = peer;
    if (lane === undefined || inbound?.laneId !== lane.id || peer.isDelivering) return;
    for (let reads = 0; reads < limit && peer.lane === lane; reads++) {
      const count = lane.socket.read(inbound.room());
      if (count === BROKEN) return this.close(peer);
      if (count === 0) return;
      inbound.filled(lane.readBytes, count);
      lane.readBytes += count;
      lane.misses = 0;
      this.deliverFrames(peer, inbound);
      if (limit !== Infinity && peer.lane === lane && !lane.socket.hasBuffered) return;
    }
  }

  private deliverFrames(peer: Peer, inbound: Inbound): void {
    if (peer.lane?.id === inbound.laneId) peer.lane.log.publishReceived(inbound.received);
    peer.isDelivering = true;
    try {
      for (let frame; (frame = this.nextFrame(peer, inbound)) !== undefined;) {
        if (peer.lane?.id === inbound.laneId) peer.lane.log.acknowledge(inbound.ack);
        this.options.deliver(frame);
      }
    } finally {
      peer.isDelivering = false;
    }
  }

  private nextFrame(peer: Peer, inbound: Inbound): Frame | undefined {
    try {
      const frame = inbound.next();
      if (frame === undefined) return undefined;
      const isForUs = frame.src === peer.actor && frame.dst === this.options.self;
      if (isForUs && frame.kind < Kind.Control) return frame;
      throw malformed("a frame does not belong on its lane");
    } catch (error) {
      return void this.accuse(peer, error);
    }
  }

  /** A stream that cannot be read has lost frames, so its node is expelled, as it is on a link. */
  private accuse(peer: Peer, error: unknown): void {
    peer.inbound = undefined;
    this.close(peer);
    this.tellNode({ type: "laneMalformed", peer: peer.actor, message: messageOf(error) });
  }

  private close(peer: Peer): void {
    const { lane } = peer;
    if (lane === undefined) return;
    peer.lane = undefined;
    peer.inbound?.trim();
    lane.socket.close();
    this.backOff(peer, 2);
    this.tellNode({ type: "laneClosed", id: lane.id });
  }

  private backOff(peer: Peer, factor: number): void {
    peer.linkBytes = 0;
    peer.thresholdBytes = Math.min(factor * peer.thresholdBytes, MAX_LANE_THRESHOLD_BYTES);
  }

  private tellNode(request: LaneRequest, written?: () => void): boolean {
    const { self, endpoint } = this.options;
    return endpoint.send(controlFrame(self, actorId(nodeOf(self)), request), written);
  }
}
