import { type ActorId, type NodeId, nodeOf } from "../wire/ids.ts";

/** What one node knows of who is in the job and how the others ended. */
export class Membership {
  /** The nodes not known to be dead, in order. Replaced, never changed in place. */
  nodes: readonly NodeId[];
  /** For each dead node, whether its death is confirmed rather than presumed. */
  readonly deadNodes = new Map<NodeId, boolean>();
  readonly deadActors = new Set<ActorId>();
  readonly returned = new Set<ActorId>();
  readonly unreachable = new Set<NodeId>();
  readonly revoked = new Set<number>();

  constructor(nodes: readonly NodeId[]) {
    this.nodes = nodes;
  }

  /** Returns false if the node is already known, alive or dead. */
  add(node: NodeId): boolean {
    if (this.deadNodes.has(node) || this.nodes.includes(node)) return false;
    this.nodes = [...this.nodes, node].sort((a, b) => a - b);
    return true;
  }

  /** Returns false if the node was already dead. */
  bury(node: NodeId, confirmed: boolean): boolean {
    const known = this.deadNodes.get(node);
    this.deadNodes.set(node, confirmed || known === true);
    if (known !== undefined) return false;
    this.nodes = this.nodes.filter((other) => other !== node);
    this.unreachable.delete(node);
    return true;
  }

  /** Whether the actor will never call anything again. */
  hasEnded(actor: ActorId): boolean {
    return this.returned.has(actor) || this.deadActors.has(actor) ||
      this.deadNodes.has(nodeOf(actor));
  }
}
