/**
 * Makes calls work whose signature is not the function's own.
 *
 * Old C calls `time`, or a `void` function of another file, without declaring it, and so takes it
 * for one that returns an `int`. A processor does not mind, but WebAssembly does: the linker leads
 * such a call to a stub that traps. Here each stub gets a body that does what a processor would.
 */
import { concat } from "../../wire/bytes.ts";
import {
  encodeNumber,
  exportsOf,
  findSection,
  functionNames,
  importCount,
  itemsOf,
  SECTION,
  type Signature,
  signaturesOf,
  sized,
} from "../module/sections.ts";
import { I32, I64, OP } from "./instructions.ts";

const STUB_PREFIX = "signature_mismatch:";

const ZEROS: Record<number, number[] | undefined> = {
  [I32]: [OP.i32Const, 0],
  [I64]: [OP.i64Const, 0],
};

/** For the index of each stub, the name of the function that was meant. */
export function stubsOf(bytes: Uint8Array): Map<number, string> {
  const stubs = new Map<number, string>();
  for (const [index, name] of functionNames(bytes)) {
    if (name.startsWith(STUB_PREFIX)) stubs.set(index, name.slice(STUB_PREFIX.length));
  }
  return stubs;
}

/** The module must export the functions that were meant. */
export function withWorkingStubs(bytes: Uint8Array): Uint8Array {
  const signatures = signaturesOf(bytes);
  const exported = exportsOf(bytes);
  // A body keeps the bytes of its length, so that all after the stubs move by the same distance.
  const bodies = itemsOf(bytes, SECTION.code, (reader) => {
    const start = reader.at;
    reader.sized();
    return bytes.subarray(start, reader.at);
  });
  const imported = importCount(bytes);
  for (const [stub, name] of stubsOf(bytes)) {
    const target = exported.get(name);
    if (target === undefined) continue;
    const code = forwarding(signatures[stub - imported], signatures[target - imported], target);
    if (code !== undefined) bodies[stub - imported] = sized(Uint8Array.from(code));
  }
  const { header, end } = findSection(bytes, SECTION.code)!;
  const section = sized(Uint8Array.from(encodeNumber(bodies.length)), concat(bodies));
  return concat([bytes.subarray(0, header + 1), section, bytes.subarray(end)]);
}

/** The body that calls `target`. Undefined if the call would go wrong on a processor too. */
function forwarding(caller: Signature, callee: Signature, target: number): number[] | undefined {
  const noLocals = [0];
  const pieces: (number[] | undefined)[] = [noLocals];
  for (const [at, wanted] of callee.parameters.entries()) {
    if (at < caller.parameters.length) pieces.push([OP.localGet, ...encodeNumber(at)]);
    pieces.push(conversion(caller.parameters[at], wanted));
  }
  pieces.push([OP.call, ...encodeNumber(target)]);
  pieces.push(conversion(callee.results[0], caller.results[0]), [OP.end]);
  return pieces.includes(undefined) ? undefined : pieces.flat() as number[];
}

/** The instructions that turn a value of one type, or none, into one of another, or none. */
function conversion(from: number | undefined, to: number | undefined): number[] | undefined {
  if (from === to) return [];
  if (to === undefined) return [OP.drop];
  if (from === undefined) return ZEROS[to];
  if (from === I32 && to === I64) return [OP.extend];
  return from === I64 && to === I32 ? [OP.wrap] : undefined;
}
