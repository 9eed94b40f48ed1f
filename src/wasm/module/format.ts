/**
 * A compiled program as a file: a WebAssembly module with a section of Skein's own at its end.
 *
 * It is a stored format. `INTERFACE_VERSION` covers all that a module and Skein expect of each
 * other: the imports and their arguments, the values in mpi.h, and the exports of stubs.c. A call
 * may be added without a new version. Anything else needs one, and the old ones must go on running.
 */
import { concat } from "../../wire/bytes.ts";
import { orUndefined } from "../../wire/errors.ts";

export const INTERFACE_VERSION = 1;

const MAGIC = [0, 0x61, 0x73, 0x6d];
const HEADER_BYTES = 8;
const CUSTOM = 0;
const CODE = 10;
const OWN_SECTION = "skein";

/** What Skein's section holds, as JSON. */
export interface Label {
  interface: number;
  /** A source map whose columns are offsets in the module, if it was compiled with `-g`. */
  lines?: string;
}

interface Section {
  id: number;
  /** Only a custom section has one. */
  name?: string;
  /** Where its contents start and end, after the name. */
  start: number;
  end: number;
}

export function isWebAssembly(bytes: Uint8Array): boolean {
  return MAGIC.every((byte, at) => bytes[at] === byte);
}

/** The whole sections. Those of a file that has been cut short end early. */
function sectionsOf(bytes: Uint8Array): Section[] {
  const sections: Section[] = [];
  let at = HEADER_BYTES;
  const readNumber = (): number => {
    let number = 0;
    for (let weight = 1; at < bytes.length; weight *= 128) {
      number += (bytes[at] & 127) * weight;
      if (bytes[at++] < 128) break;
    }
    return number;
  };
  while (at < bytes.length) {
    const id = bytes[at++];
    const end = readNumber() + at;
    if (!(end <= bytes.length)) break;
    const nameBytes = id === CUSTOM ? readNumber() : 0;
    const name = id === CUSTOM
      ? new TextDecoder().decode(bytes.subarray(at, at + nameBytes))
      : undefined;
    sections.push({ id, name, start: at + nameBytes, end });
    at = end;
  }
  return sections;
}

export function hasSection(bytes: Uint8Array, name: string): boolean {
  return sectionsOf(bytes).some((section) => section.name === name);
}

/** The addresses in debugging information count from here. */
export function codeOffset(bytes: Uint8Array): number {
  return sectionsOf(bytes).find(({ id }) => id === CODE)!.start;
}

/** Undefined unless `skein cc` has linked the module. */
export function labelOf(bytes: Uint8Array): Label | undefined {
  const section = sectionsOf(bytes).find(({ name }) => name === OWN_SECTION);
  const text = section && new TextDecoder().decode(bytes.subarray(section.start, section.end));
  const label = orUndefined(() => JSON.parse(text!));
  return Number.isInteger(label?.interface) ? label : undefined;
}

export function withLabel(bytes: Uint8Array, label: Label): Uint8Array {
  const named = new TextEncoder().encode(OWN_SECTION + JSON.stringify(label));
  const contents = concat([encodeNumber(OWN_SECTION.length), named]);
  return concat([bytes, Uint8Array.of(CUSTOM), encodeNumber(contents.length), contents]);
}

function encodeNumber(number: number): Uint8Array {
  const bytes: number[] = [];
  for (; number >= 128; number >>>= 7) bytes.push(number & 127 | 128);
  return Uint8Array.of(...bytes, number);
}
