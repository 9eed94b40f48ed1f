/**
 * Spreads notices, as a state machine without I/O. A notice that a surviving node has learnt
 * reaches every node that stays connected to it, and is applied there exactly once.
 *
 * A notice travels in two ways. Gossip is fast but may lose it. So each node also appends it to a
 * log, and sends its neighbours the new entries over reliable links. When a neighbour dies, its
 * replacement is sent the log from the start, so a death cannot leave a gap. Duplicates are
 * recognised by `keyOf`.
 *
 * A program keeps its whole log. A pool drops what its neighbours have been sent and its membership
 * shows anyway, and `MemberSync` makes up for that.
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

/** What lets a log be shortened. */
export interface Compaction {
  /** Whether a notice is a duplicate, though it may no longer be in the log. */
  isKnown(notice: Notice): boolean;
  stillNeeded(log: readonly Notice[]): Notice[];
  /** Brings a new neighbour up to date on what has been dropped. */
  start(node: NodeId): void;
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

const NOTICES_PER_MESSAGE = 256;

/** A node's log of notices, and how much of it each neighbour has been sent. */
export class Notices {
  private log: Notice[] = [];
  private known = new Set<string>();
  private cursors = new Map<NodeId, number>();

  constructor(private readonly io: NoticesIo, private readonly compaction?: Compaction) {}

  get neighbours(): NodeId[] {
    return [...this.cursors.keys()];
  }

  get length(): number {
    return this.log.length;
  }

  /** Takes a notice that starts at this node. */
  publish(notice: Notice): void {
    // The notice that a rank's function has returned is not gossiped. It travels only in the log,
    // behind any death or revoke that made the rank return, so other ranks see the cause first.
    if (this.learn(notice) && notice.type !== "returned") this.io.gossip(notice);
  }

  /** Takes a notice from elsewhere. Returns whether it was new. */
  learn(notice: Notice): boolean {
    const key = keyOf(notice);
    if (this.known.has(key) || this.compaction?.isKnown(notice)) return false;
    this.known.add(key);
    this.log.push(notice);
    this.io.schedule();
    this.io.apply(notice);
    return true;
  }

  /** A new neighbour is sent the log from its beginning. */
  setNeighbours(nodes: Iterable<NodeId>): void {
    const before = this.cursors;
    this.cursors = new Map([...nodes].map((node) => [node, before.get(node) ?? 0]));
    this.catchUp();
    for (const node of this.cursors.keys()) if (!before.has(node)) this.compaction?.start(node);
  }

  addNeighbour(node: NodeId): void {
    this.setNeighbours([...this.cursors.keys(), node]);
  }

  catchUp(): void {
    for (const [node, cursor] of this.cursors) this.send(node, this.log.slice(cursor));
    if (this.compaction !== undefined) {
      this.log = this.compaction.stillNeeded(this.log);
      this.known = new Set(this.log.map(keyOf));
    }
    for (const node of this.cursors.keys()) this.cursors.set(node, this.log.length);
  }

  /** Sends any number of notices to one node, in messages of a bounded size. */
  send(node: NodeId, notices: Notice[]): void {
    for (let at = 0; at < notices.length; at += NOTICES_PER_MESSAGE) {
      this.io.send(node, notices.slice(at, at + NOTICES_PER_MESSAGE));
    }
  }
}
