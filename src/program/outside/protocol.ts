/**
 * What the ranks of a compiled program ask of their supervisor, which has all that lies outside
 * them: the program's folder, its standard input and its output.
 */
import type { StreamName } from "../../runtime/process/stdio.ts";
import type { FileAccess } from "../../wasm/wasi/file_access.ts";
import * as is from "../../wire/validators.ts";

/** What the supervisor tells the ranks of a compiled program. */
export interface CompiledSetup {
  folder: string;
  /** A sandbox may not ask for it. */
  hostName: string;
  /** Given to the ranks on the host that has the folder. */
  access?: FileAccess;
  /** Whether a person types the input. */
  isInteractive?: boolean;
  recovery?: boolean;
  checkpointIntervalMs?: number;
}

/** A state of the program's folder that it can go back to. Snapshots store it. */
export interface Mark {
  /** The id of the history that it belongs to, and its number there. */
  history: string;
  number: number;
  /** Whether the program had changed any file by then. */
  hasChanges: boolean;
}

export type OutsideRequest =
  /** After a "goBack", only requests with its `session` are served. */
  | { type: "file"; session?: number; request: unknown }
  /** Whole lines. `line` is the number of the first among the rank's on that stream, from 0. */
  | { type: "print"; stream: StreamName; line: number; lines: Uint8Array }
  /** Is answered once the rank's earlier requests have been served. */
  | { type: "flush" }
  /** Gives a `Marked`. */
  | { type: "mark"; session: number }
  /** Gives a piece of the last mark's copy. */
  | { type: "fetchCopy"; offset: number }
  /** Goes back to a mark, or else to the start. Gives a `WentBack`. */
  | { type: "goBack"; mark?: Mark; copyBytes?: number }
  /** Hands over a piece of the copy that "goBack" has asked for. */
  | { type: "supplyCopy"; session: number; offset: number; bytes: Uint8Array };

export interface Marked {
  mark: Mark;
  /** On a cluster the supervisor may be lost too, so the snapshot holds a copy of what it has. */
  copyBytes?: number;
}

export interface WentBack {
  session: number;
  /** With "start", the ranks must start afresh too. With "copy", the mark's copy must be supplied. */
  to: "mark" | "start" | "copy";
}

export const isOutsideRequest = is.union<OutsideRequest>({
  file: { session: is.optional(is.natural), request: () => true },
  print: {
    stream: (name) => name === "stdout" || name === "stderr",
    line: is.natural,
    lines: is.bytes,
  },
  flush: {},
  mark: { session: is.natural },
  fetchCopy: { offset: is.natural },
  goBack: {
    mark: is.optional(is.record({ history: is.text, number: is.natural, hasChanges: is.boolean })),
    copyBytes: is.optional(is.natural),
  },
  supplyCopy: { session: is.natural, offset: is.natural, bytes: is.bytes },
});
