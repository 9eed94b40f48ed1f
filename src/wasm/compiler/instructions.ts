/** Walks over the instructions of a function, which takes knowing how long each one is. */
import type { Reader } from "../module/sections.ts";

export const OP = {
  block: 0x02,
  loop: 0x03,
  if: 0x04,
  end: 0x0b,
  br: 0x0c,
  brIf: 0x0d,
  brTable: 0x0e,
  call: 0x10,
  callIndirect: 0x11,
  drop: 0x1a,
  localGet: 0x20,
  localSet: 0x21,
  localTee: 0x22,
  globalGet: 0x23,
  globalSet: 0x24,
  i32Const: 0x41,
  i64Const: 0x42,
  i32Eqz: 0x45,
  i32Sub: 0x6b,
  wrap: 0xa7,
  extend: 0xac,
  /** These are followed by a second opcode. */
  bulk: 0xfc,
  simd: 0xfd,
  atomic: 0xfe,
} as const;

export const I32 = 0x7f;
export const I64 = 0x7e;

export interface Instruction {
  opcode: number;
  /** The operands that are numbers of any length, with a second opcode first. Signed ones are not read as such. */
  numbers: number[];
  start: number;
  end: number;
}

/** For a range of opcodes: how many numbers follow, and then how many further bytes. */
type Operands = [first: number, last: number, numbers: number, bytes?: number][];

const PLAIN: Operands = [
  [0x02, 0x04, 1],
  [0x0c, 0x0d, 1],
  [0x10, 0x10, 1],
  [0x11, 0x11, 2],
  [0x12, 0x12, 1],
  [0x13, 0x13, 2],
  [0x1c, 0x1c, 2],
  [0x20, 0x26, 1],
  [0x28, 0x3e, 2],
  [0x3f, 0x42, 1],
  [0x43, 0x43, 0, 4],
  [0x44, 0x44, 0, 8],
  [0xd0, 0xd0, 1],
  [0xd2, 0xd2, 1],
];

const PREFIXED: Record<number, Operands | undefined> = {
  [OP.bulk]: [
    [8, 8, 2],
    [9, 9, 1],
    [10, 10, 2],
    [11, 11, 1],
    [12, 12, 2],
    [13, 13, 1],
    [14, 14, 2],
    [15, 17, 1],
  ],
  [OP.simd]: [[0, 11, 2], [12, 13, 0, 16], [21, 34, 0, 1], [84, 91, 2, 1], [92, 93, 2]],
  [OP.atomic]: [[3, 3, 1], [0, 0x4e, 2]],
};

/** Exceptions, which Binaryen's Asyncify does not take either. */
const UNKNOWN = new Set([0x06, 0x07, 0x08, 0x09, 0x0a, 0x18, 0x19, 0x1f]);

/** Those up to `end`. Undefined if there is one that is not known. */
export function instructionsOf(reader: Reader, end: number): Instruction[] | undefined {
  const instructions: Instruction[] = [];
  while (reader.at < end) {
    const start = reader.at;
    const opcode = reader.byte();
    if (UNKNOWN.has(opcode)) return undefined;
    const numbers = opcode in PREFIXED ? [reader.number()] : [];
    const key = numbers[0] ?? opcode;
    const operands = (PREFIXED[opcode] ?? PLAIN).find(([first, last]) =>
      key >= first && key <= last
    );
    const count = opcode === OP.brTable ? reader.number() + 1 : operands?.[2] ?? 0;
    for (let read = 0; read < count; read++) numbers.push(reader.number());
    reader.at += operands?.[3] ?? 0;
    instructions.push({ opcode, numbers, start, end: reader.at });
  }
  return instructions;
}
