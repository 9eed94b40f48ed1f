/** In a node: what a worker asks about the state files of its command. See commands/state_files.ts. */
import { signalProcess } from "../../runtime/process/launcher.ts";
import { matches } from "../commands/collect.ts";
import type { ActorReport } from "../protocol.ts";
import {
  filesBeingWritten,
  HAS_PROCESS_TABLE,
  sessions,
  withDescendants,
} from "./process_table.ts";

/** Returns a state file that the processes of these groups are writing, or null if that cannot be seen. */
export function inspect(
  groups: number[],
  { folder, patterns, terminates }: ActorReport & { type: "inspect" },
): string | null | undefined {
  if (!HAS_PROCESS_TABLE) return null;
  const signal = (name: string): void => {
    for (const group of groups) signalProcess(group, name, true);
  };
  const members = sessions();
  // Stopped processes cannot begin a write between the look and SIGTERM.
  if (terminates) signal("SIGSTOP");
  const pids = withDescendants(groups.flatMap((group) => [group, ...members.get(group) ?? []]));
  const written = filesBeingWritten(pids, folder)
    .find((path) => patterns.some((pattern) => matches(path, pattern)));
  if (terminates && written === undefined) signal("SIGTERM");
  if (terminates) signal("SIGCONT");
  return written;
}
