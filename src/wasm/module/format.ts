/**
 * A compiled program as a file: a WebAssembly module with a section of Skein's own at its end.
 *
 * It is a stored format. `INTERFACE_VERSION` covers all that a module and Skein expect of each
 * other: the imports and their arguments, the values in mpi.h, and the exports of stubs.c. A call
 * may be added without a new version. Anything else needs one, and the old ones must go on running.
 */
import { concat } from "../../wire/bytes.ts";
import { orUndefined } from "../../wire/errors.ts";
import { findSection, SECTION, sized } from "./sections.ts";

export const INTERFACE_VERSION = 1;

const OWN_SECTION = "skein";

/** What Skein's section holds, as JSON. */
export interface Label {
  interface: number;
  /** A source map whose columns are offsets in the module, if it was compiled with `-g`. */
  lines?: string;
  /** Whether it sends itself SIGKILL or SIGTERM. Version 0.6.0 left this out. */
  killsItself?: boolean;
}

/** Undefined unless `skein cc` has linked the module. */
export function labelOf(bytes: Uint8Array): Label | undefined {
  const section = findSection(bytes, OWN_SECTION);
  const text = section && new TextDecoder().decode(bytes.subarray(section.start, section.end));
  const label = orUndefined(() => JSON.parse(text!));
  return Number.isInteger(label?.interface) ? label : undefined;
}

export function withLabel(bytes: Uint8Array, label: Label): Uint8Array {
  const [name, text] = [OWN_SECTION, JSON.stringify(label)]
    .map((part) => new TextEncoder().encode(part));
  return concat([bytes, Uint8Array.of(SECTION.custom), sized(sized(name), text)]);
}
