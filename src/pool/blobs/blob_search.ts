import type { NodeId } from "../../wire/ids.ts";

/** Chooses whom a new node asks for the job's blobs, and decides when to give up. Pure. */
export class BlobSearch {
  private isAsking = false;
  private attempts = 0;
  /** The nodes that have been asked in vain since the last chunk came. */
  private readonly fruitless = new Set<NodeId>();
  private fruitlessMs = 0;
  private missing = Infinity;

  constructor(private readonly patienceMs: number) {}

  /** The node to ask now, unless one is being asked. `members` must not be empty. */
  next(members: NodeId[], preferred?: NodeId): NodeId | undefined {
    if (this.isAsking) return undefined;
    this.isAsking = true;
    const node = preferred ?? members[this.attempts++ % members.length];
    this.fruitless.add(node);
    return node;
  }

  /** The node that was asked has given what it had, and this many chunks are still missing. */
  answered(missing: number): void {
    this.isAsking = false;
    if (missing >= this.missing) return;
    this.missing = missing;
    this.fruitless.clear();
    this.fruitlessMs = 0;
  }

  /** Call as time passes. It is true once every member has long had nothing to give. */
  isHopeless(members: NodeId[], elapsedMs: number): boolean {
    if (this.isAsking) return false;
    this.fruitlessMs += elapsedMs;
    return this.fruitlessMs > this.patienceMs && members.every((node) => this.fruitless.has(node));
  }
}
