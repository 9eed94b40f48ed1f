/** What a task that is a command gives. Journals store it, so a change needs a new journal version. */
import { show } from "../../wire/errors.ts";

/** A file, by its path with forward slashes from a task's folder. */
export interface TaskFile {
  path: string;
  bytes: Uint8Array;
  isExecutable: boolean;
  /** An empty folder that is shipped. It has no bytes. */
  isFolder?: true;
}

export interface CommandResult {
  /** Its standard output: text if that is UTF-8, and otherwise bytes. A persistent program has none. */
  printed?: string | Uint8Array;
  /** With `--parse-json`, what that output says. For a persistent program, the value in its answer. */
  parsed?: unknown;
  files?: TaskFile[];
}

export function asText(bytes: Uint8Array): string | Uint8Array {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return bytes;
  }
}

/** The task's value in an output file. As in a shell, the last line break is not part of it. */
export function valueOfCommand(result: CommandResult): unknown {
  if ("parsed" in result) return result.parsed;
  return typeof result.printed === "string" ? result.printed.replace(/\r?\n$/, "") : result.printed;
}

/** What a study averages: the parsed JSON, or else the one number that was printed. */
export function numbersOfCommand(result: CommandResult): unknown {
  const value = valueOfCommand(result);
  if ("parsed" in result) return value;
  if (typeof value === "string" && /^\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*$/i.test(value)) {
    return Number(value);
  }
  throw new TypeError(
    `The command printed ${
      show(value)
    }, which is not one number. For several, print JSON and give --parse-json`,
  );
}

/**
 * Reads output that is not UTF-8: as UTF-16 after its byte-order mark, and otherwise as
 * Windows-1252. Undefined if it holds control characters that no text has.
 */
export function decodeLegacyText(bytes: Uint8Array): string | undefined {
  const mark = 256 * bytes[0] + bytes[1];
  const encoding = mark === 0xfffe ? "utf-16le" : mark === 0xfeff ? "utf-16be" : "windows-1252";
  const text = new TextDecoder(encoding).decode(bytes);
  // deno-lint-ignore no-control-regex
  return /[\0-\x06\x0e-\x1a\x1c-\x1f]/.test(text) ? undefined : text;
}

/** Whether a path that came from another host stays inside the folder that it is joined to. */
export function isInside(path: string): boolean {
  return path.split(/[/\\]/).every((name) => !["", ".", ".."].includes(name));
}
