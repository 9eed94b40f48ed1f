/**
 * A node's number. A node that joins a pool draws it at random below `NODE_IDS`. A program draws a
 * multiple of `PROGRAM_NODES` as its id and numbers its nodes from there, so that two programs can
 * connect without a clash.
 */
export type NodeId = number;
/**
 * An actor's number. It encodes its node, its thread index there, and how often that index was
 * reused.
 */
export type ActorId = number;

export const NODE_IDS = 2 ** 36;
export const PROGRAM_NODES = 2 ** 16;
export const GENERATIONS = 256;
const THREADS_PER_NODE = 512;
const IDS_PER_NODE = THREADS_PER_NODE * GENERATIONS;

/** The wildcard source or tag. */
export const ANY = -1;

/** Thread index 0 is the node's main thread. */
export function actorId(node: NodeId, thread = 0, generation = 0): ActorId {
  return node * IDS_PER_NODE + generation * THREADS_PER_NODE + thread;
}

export function nodeOf(actor: ActorId): NodeId {
  return Math.floor(actor / IDS_PER_NODE);
}

/** The id of the program that a node belongs to, which is the number of its first node. */
export function programOf(node: NodeId): NodeId {
  return node - node % PROGRAM_NODES;
}

export function threadIndexOf(actor: ActorId): number {
  return actor & (THREADS_PER_NODE - 1);
}

/**
 * The context of a program's world. A context is the number that keeps a communicator's messages
 * apart from all others. It is a multiple of four, so that its owner can use the next three too.
 */
export function worldContext(programId: NodeId): number {
  return programId + 4;
}

/**
 * The context of a child communicator. Every member computes it alone from the same inputs, so
 * creating one needs no counter that a failure could leave inconsistent. It has 51 hashed bits.
 */
export function deriveContext(...inputs: number[]): number {
  let high = 0x243f6a88;
  let low = 0x13198a2e;
  for (const input of inputs) {
    for (const word of [input >>> 0, Math.floor(input / 2 ** 32)]) {
      low = mix(low ^ word) + high | 0;
      high = mix(high ^ low);
      low = mix(low + high | 0);
    }
  }
  return (high >>> 11) * 2 ** 32 + ((low & ~3) >>> 0);
}

/** The finaliser of MurmurHash3: a bijection on 32 bits in which each bit affects all. */
export function mix(word: number): number {
  word = Math.imul(word ^ word >>> 16, 0x85ebca6b);
  word = Math.imul(word ^ word >>> 13, 0xc2b2ae35);
  return word ^ word >>> 16;
}
