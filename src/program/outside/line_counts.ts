/** Leaves out the lines that a rank prints again after a rollback. It knows them by their count. Pure. */
import type { StreamName } from "../../runtime/process/stdio.ts";

const NEWLINE = 10;

/** Whole lines of one rank's. `line` is the number of the first on that stream, from 0. */
export interface NumberedLines {
  rank: number;
  stream: StreamName;
  line: number;
  lines: Uint8Array;
}

/** Numbers the streams of all ranks. */
export function slotOf({ rank, stream }: Pick<NumberedLines, "rank" | "stream">): number {
  return 2 * rank + Number(stream === "stderr");
}

export function* linesIn(lines: Uint8Array): Generator<Uint8Array> {
  for (let at = 0; at < lines.length;) {
    yield lines.subarray(at, at = lines.indexOf(NEWLINE, at) + 1 || lines.length);
  }
}

export class LineCounts {
  /** By slot: how many lines have been let through. */
  readonly counts: number[] = [];

  /** Those of the lines that are new, if any are. */
  take(given: NumberedLines): NumberedLines | undefined {
    const count = this.counts[slotOf(given)] ?? 0;
    let [end, repeatedBytes] = [given.line, 0];
    for (const { length } of linesIn(given.lines)) if (end++ < count) repeatedBytes += length;
    if (end <= count) return undefined;
    this.counts[slotOf(given)] = end;
    return {
      ...given,
      line: Math.max(count, given.line),
      lines: given.lines.subarray(repeatedBytes),
    };
  }
}
