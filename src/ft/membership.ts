/**
 * One node's record of which nodes are in the program or pool, and of how the others ended.
 *
 * The record only grows: a dead node never comes back, and a confirmed death never becomes a
 * presumed one. So notices may arrive twice or in any order, and nodes that have had the same
 * notices have the same record. Only `unreachable` is local and can be undone. A pool, through which
 * any number of nodes may pass, forgets its oldest deaths (`prune`).
 */
import { type ActorId, type NodeId, nodeOf } from "../wire/ids.ts";
import { REMEMBERED_DEATHS } from "../wire/limits.ts";
import type { ToActor } from "../wire/messages.ts";

/** Which nodes are alive, which actors have ended, and which contexts are revoked. */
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

  /** Whether the node is known, alive or dead. */
  knows(node: NodeId): boolean {
    return this.deadNodes.has(node) || this.nodes.includes(node);
  }

  /** Whether the node is known to be dead, and at least as surely. */
  knowsDeath(node: NodeId, confirmed: boolean): boolean {
    const known = this.deadNodes.get(node);
    return known !== undefined && (known || !confirmed);
  }

  /** Returns false if the node is already known. */
  add(node: NodeId): boolean {
    if (this.knows(node)) return false;
    this.nodes = this.nodes.toSpliced(this.nodes.findLastIndex((id) => id < node) + 1, 0, node);
    return true;
  }

  /** Returns false if the node was already dead. */
  markDead(node: NodeId, confirmed: boolean): boolean {
    const known = this.deadNodes.get(node);
    this.deadNodes.set(node, confirmed || known === true);
    if (known !== undefined) return false;
    this.nodes = this.nodes.filter((other) => other !== node);
    this.unreachable.delete(node);
    return true;
  }

  /** Forgets the actors of a node that has died, and the oldest death if there are too many. */
  prune(dead: NodeId): void {
    for (const actors of [this.deadActors, this.returned]) {
      for (const actor of actors) if (nodeOf(actor) === dead) actors.delete(actor);
    }
    const { deadNodes } = this;
    if (deadNodes.size > REMEMBERED_DEATHS) deadNodes.delete(deadNodes.keys().next().value!);
  }

  /** The events that bring a new actor up to date about `actors`. */
  eventsAbout(actors: readonly ActorId[]): ToActor[] {
    const returned = actors.filter((actor) => this.returned.has(actor));
    const died = actors.filter((actor) => this.deadActors.has(actor));
    const nodes = [...new Set(actors.map(nodeOf))].filter((node) => this.deadNodes.has(node));
    return [
      ...returned.length > 0 ? [{ type: "returned", actors: returned } as const] : [],
      ...died.map((actor) => ({ type: "died", actor } as const)),
      ...nodes.map((node) => ({ type: "nodeDied", node } as const)),
      ...[...this.unreachable].map((node) => ({ type: "reach", node, reachable: false } as const)),
    ];
  }

  /** Whether the actor will never call anything again. */
  hasEnded(actor: ActorId): boolean {
    return this.returned.has(actor) || this.deadActors.has(actor) ||
      this.deadNodes.has(nodeOf(actor));
  }
}
