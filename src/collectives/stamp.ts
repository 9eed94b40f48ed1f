/**
 * A stamp is a number that encodes a collective's name, root, operator, and the type and length of
 * its data. Every message carries it, so that ranks that made different calls find out.
 */
import { ARRAY_TYPES, arrayTypeOf } from "../wire/arrays.ts";
import { OPERATOR_NAMES } from "./operators.ts";

const CALLS = [
  "barrier",
  "bcast",
  "reduce",
  "allreduce",
  "gather",
  "allgather",
  "scatter",
  "alltoall",
  "reduceScatter",
  "scan",
  "exscan",
  "dup",
  "split",
  "create",
  "cartesian",
] as const;

/**
 * In a stamp these calls share the call code `MORE`. They have no operator, so the bits of the
 * operator and the type tell them apart. A resilient program's own calls are among them.
 */
const MORE_CALLS = [
  "spawn",
  "grow",
  "accept",
  "connect",
  "merge",
  "createWindow",
  "fence",
  "free",
  "openFile",
  "readAtAll",
  "writeAtAll",
  "resize",
  "sync",
  "close",
  "checkpoint",
  "checkpointIfDue",
  "return",
  "graph",
  "neighbourAllgather",
  "neighbourAlltoall",
] as const;
const MORE = 15;

export type CallName = typeof CALLS[number] | typeof MORE_CALLS[number];

const ROOTS = 2 ** 16;
const LENGTHS = 2 ** 25;
const EXACT_LENGTHS = LENGTHS / 2;
const PRIME = 16_777_213;
const PLAIN_ARRAY = 15;

/** `sample` is the data of a reduction, whose type and length must be the same on all ranks. */
export function stampOf(call: CallName, root = -1, op?: unknown, sample?: unknown): number {
  const code = CALLS.indexOf(call as "dup");
  if (code < 0) return (MORE | MORE_CALLS.indexOf(call as "grow") << 4) * LENGTHS;
  const named = OPERATOR_NAMES.indexOf(op as "sum");
  const opCode = named >= 0 ? named + 2 : typeof op === "function" ? 1 : 0;
  const type = named < 0 ? 0 : Array.isArray(sample) ? PLAIN_ARRAY : arrayTypeOf(sample) + 1;
  const length = type === 0 ? 0 : (sample as unknown[]).length;
  const lengthCode = length < EXACT_LENGTHS ? length : EXACT_LENGTHS + length % PRIME;
  const small = code | opCode << 4 | type << 8 | (root + 1) % ROOTS << 12;
  return small * LENGTHS + lengthCode;
}

export function describeStamp(stamp: number): string {
  const small = Math.floor(stamp / LENGTHS);
  const length = stamp % LENGTHS;
  const [opCode, type, root] = [small >> 4 & 15, small >> 8 & 15, (small >> 12) - 1];
  if ((small & 15) === MORE) return `${MORE_CALLS[small >> 4]}()`;
  const details: string[] = [];
  if (type > 0) {
    const name = type === PLAIN_ARRAY ? "Array" : ARRAY_TYPES[type - 1].name;
    details.push(`${name} of length ${length < EXACT_LENGTHS ? length : "over 16 million"}`);
  }
  if (opCode > 0) details.push(opCode === 1 ? "a function" : `"${OPERATOR_NAMES[opCode - 2]}"`);
  if (root >= 0) details.push(`root ${root}`);
  return `${CALLS[small & 15]}(${details.join(", ")})`;
}
