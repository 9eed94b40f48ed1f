/**
 * A barrier, or an allreduce of a few doubles, that ends within the call itself and allocates
 * nothing. It serves when all members are in one node and arrive within microseconds of each other.
 * If it gives up, the usual algorithm goes on from the part that it has posted.
 */
import { FLOAT64_ARRAY, NUMBER, UNDEFINED } from "../../wire/codec.ts";
import { MAX_DIRECT_MEMBERS } from "../../wire/limits.ts";
import { noteOfMember } from "../bracketing.ts";
import { type Block, CELL_PAYLOAD_BYTES } from "./block.ts";
import type { LocalGroup } from "./local_group.ts";

export type QuickOperator = "sum" | "prod" | "min" | "max";

export const MAX_QUICK_LENGTH = CELL_PAYLOAD_BYTES / 8;

const values = new Float64Array(MAX_DIRECT_MEMBERS);

export function isQuickOperator(op: unknown): op is QuickOperator {
  return op === "sum" || op === "max" || op === "min" || op === "prod";
}

/** Posts `data`, and returns whether all members then have the same kind of part in their cells. */
export function meetAtOnce(
  group: LocalGroup,
  block: Block,
  seq: number,
  stamp: number,
  data: number | Float64Array | undefined,
): boolean {
  const { memory } = group;
  if (!block.isFree(seq) || memory.isYieldDue()) return false;
  const { doubles, own, size } = block;
  const first = block.payloadAt(own, seq) >> 3;
  let [format, length] = [UNDEFINED, 0];
  if (typeof data === "number") {
    doubles[first] = data;
    format = NUMBER;
    length = 1;
  } else if (data !== undefined) {
    format = FLOAT64_ARRAY;
    for (; length < data.length; length++) doubles[first + length] = data[length];
  }
  block.post(seq, stamp, format, 8 * length, noteOfMember(own));
  block.wakeAwaiters(group.wake);
  for (let index = 0, turn = 0; index < size; index++) {
    if (index === own) continue;
    while (!block.hasPosted(index, seq)) if (!memory.pause(turn++)) return false;
    const at = block.payloadAt(index, seq);
    if (block.stampAt(at) !== stamp || block.formatAt(at) !== format) return false;
  }
  return true;
}

/** Reduces one element of the members' parts, in the order of bracketing.ts. */
export function reduceAtOnce(
  block: Block,
  seq: number,
  op: QuickOperator,
  element: number,
): number {
  const { doubles, size } = block;
  for (let index = 0; index < size; index++) {
    values[index] = doubles[(block.payloadAt(index, seq) >> 3) + element];
  }
  for (let span = 1; span < size; span *= 2) {
    for (let at = 0; at + span < size; at += 2 * span) {
      const a = values[at];
      const b = values[at + span];
      values[at] = op === "sum"
        ? a + b
        : op === "max"
        ? Math.max(a, b)
        : op === "min"
        ? Math.min(a, b)
        : a * b;
    }
  }
  return values[0];
}
