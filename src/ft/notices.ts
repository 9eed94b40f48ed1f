/**
 * Spreads notices, as a state machine without I/O. A notice that a surviving node has learnt
 * reaches every node that stays connected to it, and is applied there exactly once.
 *
 * A notice travels in two ways. Gossip is fast but may lose it. So each node also appends it to a
 * log, and sends its neighbours the new entries over reliable links. When a neighbour dies, its
 * replacement is sent the log from the start, so a death cannot leave a gap. Duplicates are
 * recognised by `keyOf`.
 */
import type { ActorId, NodeId } from "../wire/ids.ts";

/** A fact that every node must learn, and that is never taken back. */
export type Notice =
  | { type: "nodeDied"; node: NodeId; confirmed: boolean }
  /** `behind` lists the nodes to which the actors' last frames were still on their way. */
  | { type: "died" | "returned"; actors: ActorId[]; behind: NodeId[] }
  | { type: "revoked"; context: number }
  | { type: "joined"; node: NodeId; addresses: string[] };

export interface NoticesIo {
  /** Acts on a notice. Called once for each, on every node. */
  apply(notice: Notice): void;
  /** Publishes a notice quickly, with no guarantee that it arrives. */
  gossip(notice: Notice): void;
  /** Sends notices reliably and in order, as long as both nodes live. */
  send(node: NodeId, notices: Notice[]): void;
  /** Asks for `catchUp` to be called soon. */
  schedule(): void;
}

export function keyOf(notice: Notice): string {
  switch (notice.type) {
    case "nodeDied":
      return `nodeDied ${notice.node} ${notice.confirmed}`;
    case "joined":
      return `joined ${notice.node}`;
    case "revoked":
      return `revoked ${notice.context}`;
    default:
      return `${notice.type} ${notice.actors[0]}`;
  }
}

/** The nodes at distances ±1, 2, 4, … from `self` on the ring. */
export function binomialNeighbours(nodes: readonly NodeId[], self: NodeId): NodeId[] {
  const at = nodes.indexOf(self);
  const neighbours = new Set<NodeId>();
  for (let distance = 1; distance < nodes.length; distance *= 2) {
    neighbours.add(nodes[(at + distance) % nodes.length]).add(nodes.at(at - distance)!);
  }
  return [...neighbours];
}

const NOTICES_PER_MESSAGE = 256;

/** A node's log of notices, and how much of it each neighbour has been sent. */
export class Notices {
  private readonly log: Notice[] = [];
  private readonly known = new Set<string>();
  private cursors = new Map<NodeId, number>();

  constructor(private readonly io: NoticesIo) {}

  /** Takes a notice that starts at this node. */
  publish(notice: Notice): void {
    // The notice that a rank's function has returned is not gossiped. It travels only in the log,
    // behind any death or revoke that made the rank return, so other ranks see the cause first.
    if (this.learn(notice) && notice.type !== "returned") this.io.gossip(notice);
  }

  /** Takes a notice from elsewhere. Returns whether it was new. */
  learn(notice: Notice): boolean {
    const key = keyOf(notice);
    if (this.known.has(key)) return false;
    this.known.add(key);
    this.log.push(notice);
    this.io.schedule();
    this.io.apply(notice);
    return true;
  }

  /** A new neighbour is sent the log from its beginning. */
  setNeighbours(nodes: Iterable<NodeId>): void {
    this.cursors = new Map([...nodes].map((node) => [node, this.cursors.get(node) ?? 0]));
    this.catchUp();
  }

  addNeighbour(node: NodeId): void {
    this.setNeighbours([...this.cursors.keys(), node]);
  }

  catchUp(): void {
    for (const [node, cursor] of this.cursors) {
      for (let at = cursor; at < this.log.length; at += NOTICES_PER_MESSAGE) {
        this.io.send(node, this.log.slice(at, at + NOTICES_PER_MESSAGE));
      }
      this.cursors.set(node, this.log.length);
    }
  }
}
