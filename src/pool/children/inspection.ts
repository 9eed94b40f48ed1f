/** In a node: what a worker asks about the state files of its command. See commands/state_files.ts. */
import { signalProcess } from "../../runtime/process/launcher.ts";
import { matches } from "../commands/collect.ts";
import type { ActorReport, Inspection } from "../protocol.ts";
import {
  filesBeingWritten,
  HAS_PROCESS_TABLE,
  isEnding,
  sessions,
  withDescendants,
} from "./process_table.ts";

export function inspect(
  groups: number[],
  { folder, patterns, terminates }: ActorReport & { type: "inspect" },
): Inspection {
  if (!HAS_PROCESS_TABLE) return { written: null, hasEnded: false };
  const signal = (name: string): void => {
    for (const group of groups) signalProcess(group, name, true);
  };
  const members = sessions();
  // Stopped processes cannot begin a write between the look and SIGTERM.
  if (terminates) signal("SIGSTOP");
  const pids = withDescendants(groups.flatMap((group) => [group, ...members.get(group) ?? []]));
  const written = filesBeingWritten(pids, folder)
    .find((path) => patterns.some((pattern) => matches(path, pattern)));
  const hasEnded = groups.every(isEnding);
  if (terminates && written === undefined) signal("SIGTERM");
  if (terminates) signal("SIGCONT");
  return { written, hasEnded };
}
