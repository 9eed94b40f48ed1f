import { checkChoice, show } from "../wire/errors.ts";

/** How a communicator reacts to failures. A communicator inherits the options of its parent. */
export interface CommunicatorOptions {
  /**
   * `"local"` (default): a death fails only the operations that need the dead rank. `"group"`: any
   * member's death revokes the communicator. `"global"`: any death in the program does.
   */
  errorScope?: "local" | "group" | "global";
  /**
   * `"local"` (default): a collective may fail on some ranks only. `"create"`: creating a
   * communicator has one outcome on all ranks. `"coll"`: every collective has. Each such call
   * costs an agreement.
   */
  uniform?: "local" | "create" | "coll";
  /** `"throw"` (default), or `"abort"`: a member's death ends this communicator's ranks. */
  onFailure?: "throw" | "abort";
  /**
   * `"quorum"` (default): only one side of a partition may decide. `"continue"`: silent nodes
   * count as dead, so each side goes on alone.
   */
  partitions?: "quorum" | "continue";
}

/** A communicator's options, with every default filled in. */
export type Settings = Required<CommunicatorOptions>;

const CHOICES: { [Name in keyof Settings]: Settings[Name][] } = {
  errorScope: ["local", "group", "global"],
  uniform: ["local", "create", "coll"],
  onFailure: ["throw", "abort"],
  partitions: ["quorum", "continue"],
};

export const OPTION_NAMES = Object.keys(CHOICES) as (keyof Settings)[];

/** Checks the options, and fills in those that are left out. */
export function withDefaults(options: CommunicatorOptions, inherited?: Settings): Settings {
  const entries = OPTION_NAMES.map((name) => {
    const choices: string[] = CHOICES[name];
    return [name, checkChoice(name, options[name] ?? inherited?.[name] ?? choices[0], choices)];
  });
  return Object.fromEntries(entries);
}

/** Returns a copy of a program's arguments. Throws a `TypeError` unless they are strings. */
export function checkArgs(args: unknown = []): string[] {
  if (Array.isArray(args) && args.every((arg) => typeof arg === "string")) return [...args];
  throw new TypeError(`"args" must be an array of strings, not ${show(args)}`);
}

/** Throws unless `options` is an object with only the given keys, so that a typo is not ignored. */
export function checkKeys(call: string, options: unknown, keys: readonly string[]): void {
  if (typeof options !== "object" || options === null) {
    throw new TypeError(`${call} takes options { ${keys.join(", ")} }, not ${show(options)}`);
  }
  for (const key in options) {
    // A loop that the engine can inline, since every send and receive passes here.
    if (keys.some((known) => known === key)) continue;
    throw new TypeError(`${call} has no option ${show(key)}: it takes ${keys.join(", ")}`);
  }
}
