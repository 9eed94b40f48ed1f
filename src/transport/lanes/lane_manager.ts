/**
 * A node's part in its ranks' lanes, as a state machine without I/O. It makes lanes, sends over the
 * link what they fail to deliver, and ends them. None of that needs the rank, which may be computing
 * or dead.
 *
 * **Making.** One node listens, and offers the port and a fresh key over the link. The other
 * connects. If it cannot, it makes an offer in return, which serves where only one can be reached.
 *
 * **Watching.** If a send log has bytes that nobody has acknowledged for a whole round, the node asks
 * the peer's node how much has arrived, and sends the rest over the link.
 *
 * **Ending.** Before a rank's end is announced, the rest of its logs is sent. A lane to a fenced node
 * is shut down at once.
 */
import { type Frame, Kind, newFrame } from "../../wire/frame.ts";
import { type ActorId, actorId, type NodeId, nodeOf, programOf } from "../../wire/ids.ts";
import { MAX_LANES_PER_NODE, MAX_LANES_PER_RANK } from "../../wire/limits.ts";
import type { LaneEvent, LaneHandle, LaneRequest } from "../../wire/messages.ts";
import { Mark } from "./lanes.ts";
import { LogReader } from "./send_log.ts";
import type { Credentials, LaneNetwork } from "./sockets.ts";
import { debug } from "../../wire/debug.ts";

export type LaneMessage =
  | ({ type: "laneOffer"; id: number; from: ActorId; to: ActorId; isReply: boolean } & Credentials)
  /** Refuses an offer, or says that the sender has shut the lane down. */
  | { type: "laneEnded"; id: number; reason: string }
  | { type: "laneQuery"; id: number }
  | { type: "laneAnswer"; id: number; received: number };

export interface LaneManagerIo {
  /** Undefined if this node has no lanes. */
  network: LaneNetwork | undefined;
  /** Whether the actor is this node's and runs, or is another's and not known to be dead. */
  isAlive(actor: ActorId): boolean;
  send(node: NodeId, message: LaneMessage): void;
  /** Sends a frame over the link, behind the frames that the ranks have passed to the node. */
  forward(frame: Frame): void;
  inform(actor: ActorId, event: LaneEvent): void;
  /** Asks for `review` to be called soon. */
  schedule(): void;
  malformed(node: NodeId, message: string): void;
}

interface Lane {
  readonly id: number;
  readonly actor: ActorId;
  readonly peer: ActorId;
  /** Both are missing until the lane is connected. */
  handle?: LaneHandle;
  log?: LogReader;
  isStarted?: boolean;
  isWatched?: boolean;
  isShutDown?: boolean;
  /** The offset up to which the peer has the stream, or is sure to get it over the link. */
  settled: number;
  /** The log's end at the last review. */
  seenEnd: number;
  /** The log's end when the open query was sent, if there is one. */
  queriedEnd?: number;
}

const debugLog = debug("lanes");

export class LaneManager {
  private readonly lanes = new Map<number, Lane>();
  private offers = 0;

  constructor(private readonly self: NodeId, private readonly io: LaneManagerIo) {}

  fromActor(actor: ActorId, request: LaneRequest): void {
    if (request.type === "laneWanted") {
      return this.between(actor, request.peer) ? undefined : this.offer(actor, request.peer, false);
    }
    if (request.type === "laneMalformed") {
      if (this.io.network && !this.io.network.obstacle()) {
        this.io.malformed(nodeOf(request.peer), request.message);
      }
      return;
    }
    const lane = this.lanes.get(request.id);
    if (lane?.actor !== actor || lane.log === undefined) return;
    if (request.type === "laneClosed") {
      this.end(lane, "its rank has closed it");
      return this.free(lane);
    }
    if (!lane.isStarted) this.io.forward(markOf(lane, Mark.START));
    lane.isStarted = lane.isWatched = true;
    this.io.schedule();
  }

  receive(from: NodeId, message: LaneMessage): void {
    if (message.type === "laneOffer") return this.consider(from, message);
    const { id } = message;
    const known = this.lanes.get(id);
    const lane = known !== undefined && nodeOf(known.peer) === from ? known : undefined;
    if (message.type === "laneQuery") {
      return this.io.send(from, { type: "laneAnswer", id, received: lane?.log?.received ?? 0 });
    }
    if (lane === undefined) return;
    if (message.type === "laneEnded") return this.end(lane, message.reason, false);
    if (lane.queriedEnd === undefined) return;
    lane.settled = Math.max(lane.settled, Math.min(message.received, lane.log!.end));
    this.forward(lane, lane.queriedEnd, Mark.OVERDUE);
    lane.queriedEnd = undefined;
  }

  /** One round of watching. */
  review(): void {
    for (const lane of this.lanes.values()) {
      if (!lane.isWatched) continue;
      const { log, seenEnd, settled } = lane;
      const end = lane.seenEnd = log!.end;
      lane.settled = Math.max(settled, log!.acked);
      if (lane.isShutDown) this.forward(lane, end);
      if (lane.settled >= end && end === seenEnd) lane.isWatched = !log!.unwatch(end);
      else if (lane.settled === settled && settled < seenEnd && lane.queriedEnd === undefined) {
        lane.queriedEnd = end;
        this.io.send(nodeOf(lane.peer), { type: "laneQuery", id: lane.id });
      }
      if (lane.isWatched) this.io.schedule();
    }
  }

  /** Puts all that an actor has sent on the link, so that news of its end cannot overtake it. */
  flush(actor?: ActorId): void {
    for (const lane of this.lanesOf(actor)) this.forward(lane, lane.log?.end ?? 0);
  }

  /** Ends the lanes of an actor that has ended, or of all. Its thread may still be running. */
  stop(actor?: ActorId): void {
    for (const lane of this.lanesOf(actor)) {
      this.end(lane, "a rank has ended");
      // Whatever the thread appends from now on is never sent.
      lane.settled = Infinity;
    }
  }

  /** Frees the sockets of an actor whose thread has exited. */
  release(actor: ActorId): void {
    this.stop(actor);
    for (const lane of this.lanesOf(actor)) this.free(lane);
  }

  /** Lets nothing more pass to or from a node that has been declared dead. */
  fence(node: NodeId): void {
    for (const lane of this.lanesOf(undefined)) {
      if (nodeOf(lane.peer) === node) this.end(lane, "the other node is dead", false);
    }
  }

  private lanesOf(actor: ActorId | undefined): Lane[] {
    return [...this.lanes.values()].filter((lane) => actor === undefined || lane.actor === actor);
  }

  private between(actor: ActorId, peer: ActorId): Lane | undefined {
    return this.lanesOf(actor).find((lane) => lane.peer === peer);
  }

  private obstacle(actor: ActorId, peer: ActorId): string | undefined {
    const { network, isAlive } = this.io;
    if (network === undefined) return "a node has no lanes";
    if (!isAlive(actor) || !isAlive(peer)) return "a rank has ended";
    if (programOf(nodeOf(peer)) !== programOf(this.self)) return "they are in different programs";
    if (this.lanesOf(actor).length >= MAX_LANES_PER_RANK) return "a rank has all the lanes it may";
    if (this.lanes.size >= MAX_LANES_PER_NODE) return "a node has all the lanes it may";
    return network.obstacle();
  }

  private offer(actor: ActorId, peer: ActorId, isReply: boolean): void {
    const obstacle = this.obstacle(actor, peer);
    if (obstacle !== undefined) return this.refuse(actor, peer, obstacle);
    // An id is the number of the node that offers, with a count in the place of a thread's.
    const nextId = (): number => actorId(this.self) + this.offers++ % actorId(1);
    let id = nextId();
    while (this.lanes.has(id)) id = nextId();
    const lane = this.add(id, actor, peer);
    const credentials = this.io.network!.listen(id, (outcome) => this.connected(lane, outcome));
    const offer = { type: "laneOffer", id, from: actor, to: peer, isReply } as const;
    this.io.send(nodeOf(peer), { ...offer, ...credentials });
  }

  private consider(node: NodeId, offer: LaneMessage & { type: "laneOffer" }): void {
    const { id, from: peer, to: actor, isReply } = offer;
    if (nodeOf(peer) !== node || nodeOf(id) !== node || this.lanes.has(id)) return;
    const own = this.between(actor, peer);
    // If both nodes offer at once, the offer of the lower-numbered one stands.
    if (own !== undefined && own.handle === undefined && node < this.self) this.free(own);
    const reason = this.between(actor, peer)
      ? "the other node still has one"
      : this.obstacle(actor, peer);
    if (reason !== undefined) return this.io.send(node, { type: "laneEnded", id, reason });
    const lane = this.add(id, actor, peer);
    this.io.network!.connect(id, node, offer, (outcome) => {
      this.connected(lane, outcome);
      if (typeof outcome === "string" && !isReply) this.offer(actor, peer, true);
    });
  }

  private add(id: number, actor: ActorId, peer: ActorId): Lane {
    const lane: Lane = { id, actor, peer, settled: 0, seenEnd: 0 };
    this.lanes.set(id, lane);
    return lane;
  }

  private connected(lane: Lane, outcome: LaneHandle | string): void {
    if (typeof outcome === "string") return this.end(lane, outcome);
    const { id, actor, peer } = lane;
    const network = this.io.network!;
    lane.handle = outcome;
    lane.log = new LogReader(network.memoryOf(outcome));
    debugLog("%s have a lane", nameOf(lane));
    this.io.inform(actor, { type: "laneOpened", id, peer, handle: outcome });
  }

  private refuse(actor: ActorId, peer: ActorId, reason: string): void {
    debugLog("%s have no lane: %s", nameOf({ actor, peer }), reason);
    this.io.inform(actor, { type: "laneRefused", peer });
  }

  /** Shuts a lane down, and sends the rest of its log.  The rank then closes it. */
  private end(lane: Lane, reason: string, tellsPeer = true): void {
    const { id, actor, peer, handle, log, isShutDown } = lane;
    lane.isShutDown = true;
    if (!isShutDown && tellsPeer) this.io.send(nodeOf(peer), { type: "laneEnded", id, reason });
    if (handle === undefined) {
      this.free(lane);
      return this.refuse(actor, peer, reason);
    }
    if (!isShutDown) {
      this.io.network!.shutDown(handle);
      this.io.inform(actor, { type: "laneShutDown", peer, id });
      debugLog("%s have lost their lane: %s", nameOf(lane), reason);
    }
    this.forward(lane, log!.end);
  }

  private free({ id, handle }: Lane): void {
    this.lanes.delete(id);
    if (handle === undefined) this.io.network!.cancel(id);
    else this.io.network!.free(handle);
  }

  /** Sends the log over the link, up to the offset `end`. */
  private forward(lane: Lane, end: number, firstMark: number = Mark.BYTES): void {
    if (!lane.isStarted || end <= lane.settled) return;
    for (const { offset, bytes } of lane.log!.read(lane.settled, end)) {
      this.io.forward({ ...markOf(lane, firstMark), size: offset, body: bytes });
      firstMark = Mark.BYTES;
    }
    lane.settled = end;
  }
}

function markOf({ id, actor, peer }: Lane, mark: number): Frame {
  return { ...newFrame(Kind.Lane, actor, peer), context: id, note: mark };
}

function nameOf({ actor, peer }: Pick<Lane, "actor" | "peer">): string {
  const name = (one: ActorId): string => `thread ${one - actorId(nodeOf(one))} of ${nodeOf(one)}`;
  return `${name(actor)} and ${name(peer)}`;
}
