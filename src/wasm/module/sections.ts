/** The little of WebAssembly's binary format that Skein reads and writes itself. */
import { concat } from "../../wire/bytes.ts";

const MAGIC = [0, 0x61, 0x73, 0x6d];
const HEADER_BYTES = 8;

export const SECTION = {
  custom: 0,
  types: 1,
  imports: 2,
  functions: 3,
  globals: 6,
  exports: 7,
  code: 10,
} as const;

export interface Section {
  id: number;
  /** Only a custom section has one. */
  name?: string;
  /** Where its header starts. */
  header: number;
  /** Where its contents start and end, after the name. */
  start: number;
  end: number;
}

export function isWebAssembly(bytes: Uint8Array): boolean {
  return MAGIC.every((byte, at) => bytes[at] === byte);
}

export class Reader {
  constructor(private readonly bytes: Uint8Array, public at: number) {}

  byte(): number {
    return this.bytes[this.at++];
  }

  /** An unsigned LEB128, or one byte below 128. */
  number(): number {
    let number = 0;
    for (let weight = 1; this.at < this.bytes.length; weight *= 128) {
      number += (this.bytes[this.at] & 127) * weight;
      if (this.bytes[this.at++] < 128) break;
    }
    return number;
  }

  /** Bytes that follow their own length. */
  sized(): Uint8Array {
    const length = this.number();
    return this.bytes.subarray(this.at, this.at += length);
  }

  text(): string {
    return new TextDecoder().decode(this.sized());
  }

  list<T>(readItem: () => T): T[] {
    return Array.from({ length: this.number() }, readItem);
  }
}

/** The whole sections. Those of a file that has been cut short end early. */
export function sectionsOf(bytes: Uint8Array): Section[] {
  const sections: Section[] = [];
  const reader = new Reader(bytes, HEADER_BYTES);
  while (reader.at < bytes.length) {
    const header = reader.at;
    const id = reader.number();
    const end = reader.number() + reader.at;
    if (!(end <= bytes.length)) break;
    const name = id === SECTION.custom ? reader.text() : undefined;
    sections.push({ id, name, header, start: reader.at, end });
    reader.at = end;
  }
  return sections;
}

/** Finds a standard section by its id, or a custom one by its name. */
export function findSection(bytes: Uint8Array, key: number | string): Section | undefined {
  return sectionsOf(bytes).find(({ id, name }) => key === (name ?? id));
}

export interface Signature {
  parameters: number[];
  results: number[];
}

export function itemsOf<T>(bytes: Uint8Array, id: number, readItem: (reader: Reader) => T): T[] {
  const reader = new Reader(bytes, findSection(bytes, id)!.start);
  return reader.list(() => readItem(reader));
}

/** Those of the functions that have bodies. */
export function signaturesOf(bytes: Uint8Array): Signature[] {
  const types = itemsOf(bytes, SECTION.types, (reader): Signature => {
    reader.number();
    return { parameters: [...reader.sized()], results: [...reader.sized()] };
  });
  return itemsOf(bytes, SECTION.functions, (reader) => types[reader.number()]);
}

/** The index of each export, by its name. */
export function exportsOf(bytes: Uint8Array): Map<string, number> {
  return new Map(itemsOf(bytes, SECTION.exports, (reader) => {
    const [name, _kind, index] = [reader.text(), reader.number(), reader.number()];
    return [name, index];
  }));
}

/** Imported functions have the first indices, and no bodies. */
export function importCount(bytes: Uint8Array): number {
  return new Reader(bytes, findSection(bytes, SECTION.imports)!.start).number();
}

/** Where the first instruction of each function lies. */
export function bodyOffsets(bytes: Uint8Array): number[] {
  const reader = new Reader(bytes, findSection(bytes, SECTION.code)!.start);
  return reader.list(() => {
    const end = reader.number() + reader.at;
    const skipLocals = (): number[] => [reader.number(), reader.number()];
    reader.list(skipLocals);
    const first = reader.at;
    reader.at = end;
    return first;
  });
}

export function encodeNumber(number: number): number[] {
  const bytes: number[] = [];
  for (; number >= 128; number >>>= 7) bytes.push(number & 127 | 128);
  return [...bytes, number];
}

/** The parts, after their total length. */
export function sized(...parts: Uint8Array[]): Uint8Array {
  const contents = concat(parts);
  return concat([Uint8Array.from(encodeNumber(contents.length)), contents]);
}

/** The kind of the part of the section "name" that has the names of functions. */
const FUNCTION_NAMES = 1;

/** By the functions' indices. It is empty if the module has been stripped. */
export function functionNames(bytes: Uint8Array): Map<number, string> {
  const { start = 0, end = 0 } = findSection(bytes, "name") ?? {};
  for (const parts = new Reader(bytes, start); parts.at < end;) {
    const kind = parts.number();
    const part = new Reader(parts.sized(), 0);
    if (kind === FUNCTION_NAMES) return new Map(part.list(() => [part.number(), part.text()]));
  }
  return new Map();
}
