/**
 * Fixes the order of operations in a reduction, so that floating-point results do not depend on
 * where the ranks run. Every reduction is bracketed as a binary tree over the members in order,
 * whose subtrees are the aligned blocks of 2, 4, 8, … members.
 */
import { clone } from "../wire/codec.ts";
import type { Aggregate, NotedValue } from "./exchange.ts";
import { type Operator, type Reducer, reducerFor } from "./operators.ts";

/** The reduction of members `start` to `start + span - 1`, as far as they exist. */
interface Block {
  start: number;
  span: number;
  value: unknown;
  /** Whether the value may be overwritten or returned. False for the caller's own data. */
  isOwned: boolean;
}

const SPANS = 32;

/**
 * Partial results of a reduction. Two are combined only when they are siblings in the bracketing,
 * so whichever way they travel, the same operations are done on the same operands.
 */
export class Partials implements Aggregate {
  private readonly blocks: Block[] = [];

  constructor(private readonly reducer: Reducer, private readonly size: number) {}

  /** The result, once every member's value is in. */
  get result(): unknown {
    const { value, isOwned } = this.blocks[0];
    return isOwned ? value : clone(value);
  }

  put(member: number, value: unknown, isOwned: boolean): this {
    this.insert({ start: member, span: 1, value, isOwned });
    return this;
  }

  /** A single block is sent as its bare value, so that a typed array needs no encoding. */
  pack(): NotedValue {
    const { blocks } = this;
    if (blocks.length === 1) return { data: blocks[0].value, note: noteOf(blocks[0]) };
    return { data: blocks.map((block) => [noteOf(block), block.value]), note: -1 };
  }

  add({ data, note }: NotedValue): void {
    if (note >= 0) return this.insert(blockOf(note, data));
    for (const [note, value] of data as [number, unknown][]) this.insert(blockOf(note, value));
  }

  private insert(block: Block): void {
    const { blocks, size } = this;
    if (this.reducer.isExact) {
      blocks[0] = blocks.length === 0 ? block : this.join(blocks[0], block);
      return;
    }
    for (; block.span < size; block.span *= 2) {
      const start = block.start ^ block.span;
      if (start >= size) continue;
      const { span } = block;
      const at = blocks.findIndex((other) => other.start === start && other.span === span);
      if (at < 0) break;
      block = this.join(blocks.splice(at, 1)[0], block);
    }
    blocks.push(block);
  }

  private join(one: Block, other: Block): Block {
    const a = one.start < other.start ? one : other;
    const b = a === one ? other : one;
    const reusable = a.isOwned ? a.value : b.isOwned ? b.value : undefined;
    const value = this.reducer.combine(a.value, b.value, reusable);
    return { start: a.start, span: a.span, value, isOwned: true };
  }
}

/** A block's start and the logarithm of its span, as one number. */
function noteOf({ start, span }: Block): number {
  return start * SPANS + 31 - Math.clz32(span);
}

/** The note that `pack` gives one member's own value. */
export function noteOfMember(member: number): number {
  return member * SPANS;
}

function blockOf(note: number, value: unknown): Block {
  return { start: Math.floor(note / SPANS), span: 1 << note % SPANS, value, isOwned: true };
}

/** Reduces local values in the same order as a collective, so the result has the same bits. */
export function fold<T>(values: T[], op: Operator<T>): T {
  if (values.length === 0) throw new RangeError("Cannot reduce: the group is empty");
  const partials = new Partials(reducerFor(op, values[0]), values.length);
  values.forEach((value, member) => partials.put(member, value, true));
  return partials.result as T;
}
