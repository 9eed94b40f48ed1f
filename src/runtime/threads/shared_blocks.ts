import { MAX_UNCLAIMED_BLOCKS } from "../../wire/limits.ts";

/**
 * Gives the threads that ask for a context's block the same one, and then forgets it. If a block is
 * dropped before all have asked, they end up with different ones, and go on using messages.
 */
export class SharedBlocks {
  private readonly unclaimed = new Map<number, { block: SharedArrayBuffer; left: number }>();

  /** `count` threads ask for this context's block. */
  claim(context: number, count: number, bytes: number): SharedArrayBuffer {
    const { unclaimed } = this;
    const entry = unclaimed.get(context) ?? { block: new SharedArrayBuffer(bytes), left: count };
    if (--entry.left === 0) unclaimed.delete(context);
    else unclaimed.set(context, entry);
    if (unclaimed.size > MAX_UNCLAIMED_BLOCKS) unclaimed.delete(unclaimed.keys().next().value!);
    return entry.block;
  }
}
