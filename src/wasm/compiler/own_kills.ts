/** Finds out whether a program kills its own ranks, as those do that try out failures. */
import { findSection, functionNames, importCount, Reader, SECTION } from "../module/sections.ts";
import { instructionsOf, OP } from "./instructions.ts";

const SENDERS = ["raise", "kill"];
/** SIGKILL and SIGTERM. */
const DEADLY = [9, 15];

/** Whether a linked module has a call of `raise` or `kill` whose last constant is a deadly signal. */
export function killsItself(bytes: Uint8Array): boolean {
  const names = functionNames(bytes);
  const isSender = (index: number): boolean => SENDERS.includes(names.get(index) ?? "");
  if (![...names.keys()].some(isSender)) return false;
  const reader = new Reader(bytes, findSection(bytes, SECTION.code)!.start);
  for (let index = importCount(bytes), last = index + reader.number(); index < last; index++) {
    const code = reader.sized();
    if (isSender(index)) continue;
    const body = new Reader(code, 0);
    // The declarations of its local variables come first.
    body.list(() => [body.number(), body.byte()]);
    let constant = 0;
    for (const { opcode, numbers: [number] } of instructionsOf(body, code.length) ?? []) {
      if (opcode === OP.i32Const) constant = number;
      if (opcode === OP.call && isSender(number) && DEADLY.includes(constant)) return true;
    }
  }
  return false;
}
