/**
 * Chooses a node's neighbours: the nodes that it stays connected to, and passes notices to. Both
 * choices are symmetric, and both include the next and the previous node in order of ids.
 */
import { mix, type NodeId } from "../wire/ids.ts";
import { POOL_RINGS } from "../wire/limits.ts";

/** For a program: the nodes at distances ±1, 2, 4, … from `self` on the ring. */
export function binomialNeighbours(nodes: readonly NodeId[], self: NodeId): NodeId[] {
  const at = nodes.indexOf(self);
  const neighbours = new Set<NodeId>();
  for (let distance = 1; distance < nodes.length; distance *= 2) {
    neighbours.add(nodes[(at + distance) % nodes.length]).add(nodes.at(at - distance)!);
  }
  return [...neighbours];
}

/** Whether a pool has too many nodes for all of them to be neighbours. */
export function isLargePool(nodes: readonly NodeId[]): boolean {
  return nodes.length > 2 * POOL_RINGS + 1;
}

/**
 * For a pool: the nodes on either side of `self` on each of a few rings. The first ring is in order
 * of ids, and each other one in order of a different hash of the ids.
 *
 * A join or a death changes only the neighbours of the nodes next to it, whereas it would shift the
 * distances of nearly every node in a binomial graph. Together the rings form a random graph, in
 * which any two nodes are a logarithmic number of steps apart.
 */
export function ringNeighbours(nodes: readonly NodeId[], self: NodeId): NodeId[] {
  if (!isLargePool(nodes)) return nodes.filter((node) => node !== self);
  const at = nodes.indexOf(self);
  const neighbours = new Set([nodes.at(at - 1)!, nodes[(at + 1) % nodes.length]]);
  for (let ring = 1; ring < POOL_RINGS; ring++) {
    const origin = hashOf(self, ring);
    let [next, previous, least, most] = [self, self, Infinity, -1];
    for (const node of nodes) {
      if (node === self) continue;
      const distance = (hashOf(node, ring) - origin) >>> 0;
      if (distance < least) [next, least] = [node, distance];
      if (distance > most) [previous, most] = [node, distance];
    }
    neighbours.add(next).add(previous);
  }
  return [...neighbours];
}

/** 32 bits that depend on all of a node's id, and differ for each `salt`. */
export function hashOf(node: NodeId, salt: number): number {
  return mix(mix(node ^ mix(salt)) + Math.floor(node / 2 ** 32) | 0);
}
