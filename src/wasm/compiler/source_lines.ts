/**
 * Turns a module's table of lines into a source map. Binaryen keeps a source map up to date at full
 * optimisation, which it cannot do for DWARF.
 */
import { encode, type SourceMapSegment } from "@jridgewell/sourcemap-codec";
import { basename } from "node:path";

/** Stands for code without a line, since Binaryen would give that the line before it. */
const NO_SOURCE = "";

const byOffset = (a: SourceMapSegment, b: SourceMapSegment): number => a[0] - b[0];

/**
 * `dump` is what `llvm-dwarfdump --debug-line` prints. `offsetOf` places its addresses.
 * `bodies` are the offsets of all functions, with lines or without. Returns undefined if it has no lines.
 */
export function sourceMapOf(
  dump: string,
  offsetOf: (address: number) => number,
  bodies: number[],
): string | undefined {
  const sources = new Map([[NO_SOURCE, 0]]);
  const segments = new Map<number, SourceMapSegment>();
  let files: string[] = [];
  let fileNumber = 0;
  let isDropped: boolean | undefined;
  for (const line of dump.split("\n")) {
    if (line.startsWith("debug_line[")) files = [];
    fileNumber = Number(/^file_names\[\s*(\d+)\]/.exec(line)?.[1] ?? fileNumber);
    const name = /^\s+name: "(.*)"$/.exec(line)?.[1];
    if (name !== undefined) files[fileNumber] = basename(name);
    const row = /^0x([0-9a-f]+)\s+(\d+)\s+\d+\s+(\d+)/.exec(line);
    if (row === null) continue;
    const address = parseInt(row[1], 16);
    // The linker leaves the lines of the functions that it drops, at an address that no code has.
    isDropped ??= address === 0 || address >= 2 ** 32 - 2;
    const isEnd = line.includes("end_sequence");
    // Line 0 marks an instruction that belongs to several lines.
    const hasLine = !isEnd && row[2] !== "0";
    const source = hasLine ? files[Number(row[3])] : NO_SOURCE;
    if (!isDropped) {
      if (!sources.has(source)) sources.set(source, sources.size);
      const lineIndex = hasLine ? Number(row[2]) - 1 : 0;
      segments.set(address, [offsetOf(address), sources.get(source)!, lineIndex, 0]);
    }
    if (isEnd) isDropped = undefined;
  }
  if (segments.size === 0) return undefined;
  const sorted = [...segments.values()].sort(byOffset);
  // Binaryen forgets the place at each function's end, so one without lines needs a mark of its own.
  const marks: SourceMapSegment[] = [];
  let next = 0;
  for (const offset of bodies) {
    while (next < sorted.length && sorted[next][0] <= offset) next++;
    const [lastOffset, source] = sorted[next - 1] ?? [0, 0];
    if (source === 0 && lastOffset < offset) marks.push([offset, 0, 0, 0]);
  }
  const mappings = encode([[...sorted, ...marks].sort(byOffset)]);
  // Older versions of Binaryen read only this order of fields.
  return JSON.stringify({ version: 3, sources: [...sources.keys()], names: [], mappings });
}
