/** In a node: what a worker asks about the state files of its command. See commands/state_files.ts. */
import { signalProcess } from "../../runtime/process/launcher.ts";
import { matches } from "../commands/collect.ts";
import type { ActorReport, Inspection } from "../protocol.ts";
import {
  filesBeingWritten,
  HAS_PROCESS_TABLE,
  isEnding,
  isRunningIn,
  sessions,
  withDescendants,
} from "./process_table.ts";

/** A process that has not stopped after so many looks counts as one that cannot be seen. */
const STOP_LOOKS = 500;
const STOP_LOOK_MS = 2;

export async function inspect(
  groups: number[],
  { folder, patterns, stops, terminates }: ActorReport & { type: "inspect" },
): Promise<Inspection> {
  if (!HAS_PROCESS_TABLE) return { written: null, hasEnded: false };
  const signal = (name: string): void => {
    for (const group of groups) signalProcess(group, name, true);
  };
  const members = sessions();
  const processes = (): number[] =>
    withDescendants(groups.flatMap((group) => [group, ...members.get(group) ?? []]));
  if (stops) signal("SIGSTOP");
  const isStill = !stops || await haveStopped(groups, processes);
  const seen = filesBeingWritten(processes(), folder)
    .find((path) => patterns.some((pattern) => matches(path, pattern)));
  const written = seen ?? (isStill ? undefined : null);
  const hasEnded = groups.every(isEnding);
  if (terminates && written === undefined) signal("SIGTERM");
  if (stops) signal("SIGCONT");
  return { written, hasEnded };
}

/**
 * SIGSTOP takes effect only when a system call returns. Until then, an `open` may have emptied a
 * file that does not yet show among the process's open ones.
 */
async function haveStopped(groups: number[], processes: () => number[]): Promise<boolean> {
  for (let looks = 0; looks < STOP_LOOKS; looks++) {
    if (!processes().some((pid) => isRunningIn(groups, pid))) return true;
    await new Promise((resolve) => setTimeout(resolve, STOP_LOOK_MS));
  }
  return false;
}
