/** A compiled program as a cluster holds it: the module, and what its folder starts with. */
import type { TaskFile } from "../pool/commands/command_result.ts";
import { fromBytes, toBytes } from "../wire/codec.ts";

/** Signed orders and journals hold this form. */
export interface CompiledContents {
  module: Uint8Array;
  files: TaskFile[];
  /** Its standard input, if that was a file. */
  input?: Uint8Array;
}

export function packCompiled(contents: CompiledContents): Uint8Array {
  return toBytes(contents);
}

export function unpackCompiled(bytes: Uint8Array): CompiledContents {
  return fromBytes(bytes) as CompiledContents;
}
