/** What a task that is a command gives. Journals store it, so a change needs a new journal version. */

/** A file, by its path with forward slashes from a task's folder. */
export interface TaskFile {
  path: string;
  bytes: Uint8Array;
  isExecutable: boolean;
}

export interface CommandResult {
  /** Its standard output: text if that is UTF-8, and otherwise bytes. */
  printed: string | Uint8Array;
  /** With `--parse-json`, what that output says. */
  parsed?: unknown;
  files?: TaskFile[];
}

/** The task's value in an output file. As in a shell, the last line break is not part of it. */
export function valueOfCommand(result: CommandResult): unknown {
  if ("parsed" in result) return result.parsed;
  return typeof result.printed === "string" ? result.printed.replace(/\r?\n$/, "") : result.printed;
}

/** Whether a path that came from another host stays inside the folder that it is joined to. */
export function isInside(path: string): boolean {
  return path.split(/[/\\]/).every((name) => !["", ".", ".."].includes(name));
}
