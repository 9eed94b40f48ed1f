/** A blob with a part for each task is read in pages: runs of whole parts, of about `PAGE_BYTES`. */
import { type Part, skipParts, unpack } from "../../collectives/bundle.ts";
import { type Extent, readExtent, type Storage } from "../../runtime/storage/storage.ts";

export const PAGE_BYTES = 256 * 1024;

/** For each page its first task, and its offset in the blob. A last entry marks the blob's end. */
export interface PageIndex {
  starts: number[];
  offsets: number[];
}

export type PagedExtent = Extent & { pages: PageIndex };

export function countOf({ pages }: PagedExtent): number {
  return pages.starts.at(-1)!;
}

export function pageOf({ starts }: PageIndex, task: number): number {
  let [low, high] = [0, starts.length - 1];
  while (high - low > 1) {
    const middle = low + high >> 1;
    if (starts[middle] <= task) low = middle;
    else high = middle;
  }
  return low;
}

export function readPage(
  storage: Storage,
  { offset, pages: { offsets } }: PagedExtent,
  page: number,
): Uint8Array {
  return readExtent(storage, {
    offset: offset + offsets[page],
    length: offsets[page + 1] - offsets[page],
  });
}

const PARTS_AT_ONCE = 256;

/** A bundle's first `count` parts, a few at a time. Objects that live briefly do not enlarge the heap. */
export function* unpackInSteps(bundle: Uint8Array, count: number): Generator<Part[]> {
  for (let [left, offset] = [count, 0]; left > 0; left -= PARTS_AT_ONCE) {
    yield unpack(
      bundle.subarray(offset, offset = skipParts(bundle, offset, Math.min(left, PARTS_AT_ONCE))),
    );
  }
}

/** The parts from task `start` on, with one page in memory at a time. */
export function* partsFrom(storage: Storage, blob: PagedExtent, start: number): Generator<Part> {
  const { starts } = blob.pages;
  for (let page = pageOf(blob.pages, start); page < starts.length - 1; page++) {
    const bundle = readPage(storage, blob, page);
    const skipped = Math.max(0, start - starts[page]);
    const rest = bundle.subarray(
      skipParts(bundle, 0, Math.min(skipped, starts[page + 1] - starts[page])),
    );
    for (const parts of unpackInSteps(rest, starts[page + 1] - starts[page] - skipped)) {
      yield* parts;
    }
  }
}
