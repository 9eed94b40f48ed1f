/** The resident memory of a process and all its descendants, on Linux. */
import { readdirSync, readFileSync } from "node:fs";

const SAMPLE_MS = 20;

export interface Resident {
  /** The most that they held together at one time. */
  peakMb: number;
  /** The most that any one of them held. */
  largestMb: number;
}

/** Empty if the process has just ended. */
function read(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** A process and all that it has started. */
export function familyOf(pid: number): number[] {
  try {
    const children = readdirSync(`/proc/${pid}/task`).flatMap((thread) =>
      read(`/proc/${pid}/task/${thread}/children`).split(" ").filter(Boolean)
    );
    return [pid, ...children.flatMap((child) => familyOf(Number(child)))];
  } catch {
    return [];
  }
}

/** Returns a function that stops sampling. */
export function watchMemory(...pids: number[]): () => Resident {
  const seen = { peakMb: 0, largestMb: 0 };
  const timer = setInterval(() => {
    const sizes = pids.flatMap(familyOf).map((one) =>
      Number(/VmRSS:\s*(\d+)/.exec(read(`/proc/${one}/status`))?.[1] ?? 0) * 1024 / 1e6
    );
    seen.peakMb = Math.max(seen.peakMb, sizes.reduce((a, b) => a + b, 0));
    seen.largestMb = Math.max(seen.largestMb, ...sizes);
  }, SAMPLE_MS);
  return () => (clearInterval(timer), seen);
}
