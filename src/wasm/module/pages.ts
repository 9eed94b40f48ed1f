/** A module's memory as a snapshot keeps it: without the pages that hold only zeros, or nothing of use. */

const PAGE_BYTES = 16 * 1024;
/** The unit in which a memory grows. */
const WASM_PAGE_BYTES = 64 * 1024;

export interface Pages {
  /** The size of the whole memory. */
  bytes: number;
  /** Stretches of pages, each with its address. */
  runs: [address: number, contents: Uint8Array][];
}

/** Addresses whose contents will never be read. */
export type DeadRange = [start: number, end: number];

function isZero(words: Int32Array, address: number): boolean {
  for (let at = address / 4, end = at + PAGE_BYTES / 4; at < end; at += 4) {
    if ((words[at] | words[at + 1] | words[at + 2] | words[at + 3]) !== 0) return false;
  }
  return true;
}

/** The runs are views of the memory. */
export function pagesOf(memory: Uint8Array, dead: DeadRange[]): Pages {
  const words = new Int32Array(memory.buffer);
  const isKept = (address: number): boolean =>
    !dead.some(([start, end]) => address >= start && address + PAGE_BYTES <= end) &&
    !isZero(words, address);
  const runs: Pages["runs"] = [];
  for (let address = 0; address < memory.length; address += PAGE_BYTES) {
    const start = address;
    while (address < memory.length && isKept(address)) address += PAGE_BYTES;
    if (address > start) runs.push([start, memory.subarray(start, address)]);
  }
  return { bytes: memory.length, runs };
}

export function bytesIn({ runs }: Pages): number {
  return runs.reduce((sum, [, contents]) => sum + contents.length, 0);
}

/** Gives a new memory these contents in place of its `initial` ones. It writes no page that stays zero, so those take no room. */
export function putPages(memory: WebAssembly.Memory, initial: Pages, { bytes, runs }: Pages): void {
  for (const [, contents] of initial.runs) contents.fill(0);
  memory.grow((bytes - memory.buffer.byteLength) / WASM_PAGE_BYTES);
  const all = new Uint8Array(memory.buffer);
  for (const [address, contents] of runs) all.set(contents, address);
}
