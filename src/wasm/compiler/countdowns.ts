/**
 * Makes every loop of a module call `skein_tick` now and then, so that a rank can stop for a snapshot
 * although it makes no MPI call.
 *
 * Asyncify slows down all code around a call that may wait. So the call is not put into the loop. The
 * loop only counts down, and at zero it is left for an outer one, which ticks and enters it again:
 *
 *     loop { block { block { LOOP { leave if the count is over; BODY } done } tick; again } }
 *
 * A loop with no loop or call in it counts in a local variable, anew each time that it is entered.
 * All others share one global count, and so do functions that have no loop and call themselves.
 */
import { concat } from "../../wire/bytes.ts";
import {
  encodeNumber,
  exportsOf,
  findSection,
  importCount,
  Reader,
  SECTION,
  signaturesOf,
} from "../module/sections.ts";
import { I32, type Instruction, instructionsOf, OP } from "./instructions.ts";

/** An innermost loop ticks after running about this many bytes of code, which takes some 100 µs. */
const INNER_CODE_BYTES = 2 ** 20;
const OUTER_TURNS = 1000;
/** How many blocks are put around a loop. */
const WRAPPERS = 3;
const NO_RESULT = 0x40;
/** `memory.copy` and `memory.fill`, which may take as long as a loop. */
const LONG_BULK = [10, 11];

/** The bytes from `start` to `end` are replaced. */
interface Edit {
  start: number;
  end: number;
  bytes: number[];
}

/** The indices of what the added code uses. */
interface Names {
  tick: number;
  global: number;
  local: number;
}

export interface Rewritten {
  bytes: Uint8Array;
  /** Where an instruction of the old module now is. */
  moved(offset: number): number;
}

function constant(number: number): number[] {
  const bytes = encodeNumber(number);
  // The number is read as signed, so its last byte must not look negative.
  if (bytes.at(-1)! >= 64) bytes.push(bytes.pop()! | 128, 0);
  return [OP.i32Const, ...bytes];
}

/** Leaves 1 on the stack if the global count is over. */
function countGlobally({ global }: Names): number[] {
  const [get, set] = [OP.globalGet, OP.globalSet].map((op) => [op, ...encodeNumber(global)]);
  return [...get, ...constant(1), OP.i32Sub, ...set, ...get, OP.i32Eqz];
}

function tickGlobally({ global, tick }: Names): number[] {
  return [
    ...constant(OUTER_TURNS),
    OP.globalSet,
    ...encodeNumber(global),
    OP.call,
    ...encodeNumber(tick),
  ];
}

/** What takes the place of a loop's first instruction, and what follows its last. */
function wrapping(
  type: number[],
  innerBytes: number | undefined,
  names: Names,
): [number[], number[]] {
  const local = encodeNumber(names.local);
  const turns = Math.max(2, Math.floor(INNER_CODE_BYTES / (innerBytes ?? 1)));
  const [begin, count, tick] = innerBytes === undefined
    ? [[], countGlobally(names), tickGlobally(names)]
    : [
      [...constant(turns), OP.localSet, ...local],
      [OP.localGet, ...local, ...constant(1), OP.i32Sub, OP.localTee, ...local, OP.i32Eqz],
      [OP.call, ...encodeNumber(names.tick)],
    ];
  const blocks = [OP.block, ...type, OP.block, NO_RESULT, OP.loop, ...type];
  return [
    [OP.loop, ...type, ...begin, ...blocks, ...count, OP.brIf, 1],
    [OP.br, 1, OP.end, ...tick, OP.br, 1, OP.end, OP.end],
  ];
}

function mayBeLong({ opcode, numbers }: Instruction): boolean {
  return opcode === OP.loop || opcode === OP.call || opcode === OP.callIndirect ||
    (opcode === OP.bulk && LONG_BULK.includes(numbers[0]));
}

/** The edits to one function's loops, and to the branches that leave them. */
function loopEdits(instructions: Instruction[], names: Names): Edit[] {
  const edits: Edit[] = [];
  const open: Instruction[] = [];
  let lastLongAt = -1;
  for (const instruction of instructions) {
    const { opcode, numbers, start, end } = instruction;
    if (mayBeLong(instruction)) lastLongAt = start;
    if (opcode === OP.block || opcode === OP.loop || opcode === OP.if) open.push(instruction);
    else if (opcode === OP.br || opcode === OP.brIf || opcode === OP.brTable) {
      const depths = numbers.flatMap((depth) => {
        const loopsLeft = open.slice(open.length - depth).filter((one) => one.opcode === OP.loop);
        return encodeNumber(depth + WRAPPERS * loopsLeft.length);
      });
      const count = opcode === OP.brTable ? encodeNumber(numbers.length - 1) : [];
      edits.push({ start, end, bytes: [opcode, ...count, ...depths] });
    } else if (opcode === OP.end) {
      const first = open.pop();
      if (first?.opcode !== OP.loop) continue;
      const innerBytes = lastLongAt === first.start ? end - first.start : undefined;
      const [head, tail] = wrapping(encodeNumber(first.numbers[0]), innerBytes, names);
      edits.push({ start: first.start, end: first.end, bytes: head });
      edits.push({ start, end, bytes: [OP.end, ...tail] });
    }
  }
  return edits;
}

function growthOf(edits: Edit[]): number {
  return edits.reduce((sum, { start, end, bytes }) => sum + bytes.length - (end - start), 0);
}

/** The edit to the number that the reader is at. */
function increase(reader: Reader, by: number): Edit {
  const start = reader.at;
  const bytes = encodeNumber(reader.number() + by);
  return { start, end: reader.at, bytes };
}

/** The edits to the function that the reader is at, which is left at the next one. */
function functionEdits(reader: Reader, index: number, names: Names): Edit[] {
  const start = reader.at;
  const end = reader.number() + reader.at;
  const moreLocals = increase(reader, 1);
  reader.at = moreLocals.start;
  const counts = reader.list(() => [reader.number(), reader.number()][0]);
  const local = counts.reduce((sum, count) => sum + count, names.local);
  const first = reader.at;
  const instructions = instructionsOf(reader, end) ?? [];
  reader.at = end;
  let edits: Edit[] = [];
  if (instructions.some(({ opcode }) => opcode === OP.loop)) {
    const newLocal = { start: first, end: first, bytes: [1, I32] };
    edits = [moreLocals, newLocal, ...loopEdits(instructions, { ...names, local })];
  } else if (
    instructions.some(({ opcode, numbers }) => opcode === OP.call && numbers[0] === index)
  ) {
    const bytes = [...countGlobally(names), OP.if, NO_RESULT, ...tickGlobally(names), OP.end];
    edits = [{ start: first, end: first, bytes }];
  }
  reader.at = start;
  const size = increase(reader, growthOf(edits));
  reader.at = end;
  return [size, ...edits];
}

export function withCountdowns(bytes: Uint8Array): Rewritten {
  const [globals, code] = [SECTION.globals, SECTION.code].map((id) => findSection(bytes, id)!);
  const global = new Reader(bytes, globals.start).number();
  const newGlobal = [
    increase(new Reader(bytes, globals.start), 1),
    { start: globals.end, end: globals.end, bytes: [I32, 1, ...constant(OUTER_TURNS), OP.end] },
  ];
  const tick = exportsOf(bytes).get("skein_tick")!;
  const imported = importCount(bytes);
  const reader = new Reader(bytes, code.start);
  reader.number();
  const inCode = signaturesOf(bytes).flatMap(({ parameters }, at) =>
    functionEdits(reader, imported + at, { tick, global, local: parameters.length })
  );
  const edits = [
    increase(new Reader(bytes, globals.header + 1), growthOf(newGlobal)),
    ...newGlobal,
    increase(new Reader(bytes, code.header + 1), growthOf(inCode)),
  ].concat(inCode);
  return edited(bytes, edits.sort((a, b) => a.start - b.start));
}

function edited(old: Uint8Array, edits: Edit[]): Rewritten {
  const pieces: Uint8Array[] = [];
  /** For each edit, by how much all that follows it has moved. */
  const shifts: number[] = [];
  let done = 0;
  for (const edit of edits) {
    pieces.push(old.subarray(done, edit.start), Uint8Array.from(edit.bytes));
    shifts.push((shifts.at(-1) ?? 0) + growthOf([edit]));
    done = edit.end;
  }
  const moved = (offset: number): number => {
    let [low, high] = [0, edits.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (edits[middle].end <= offset) low = middle + 1;
      else high = middle;
    }
    return offset + (shifts[low - 1] ?? 0);
  };
  return { bytes: concat([...pieces, old.subarray(done)]), moved };
}
