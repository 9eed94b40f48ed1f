/** A blob with a part for each task is read in pages: runs of whole parts, of about `PAGE_BYTES`. */
import { type Part, unpack } from "../../collectives/bundle.ts";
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

/** The parts from task `start` on, with one page in memory at a time. */
export function* partsFrom(storage: Storage, blob: PagedExtent, start: number): Generator<Part> {
  const { starts } = blob.pages;
  for (let page = pageOf(blob.pages, start); page < starts.length - 1; page++) {
    yield* unpack(readPage(storage, blob, page)).slice(Math.max(0, start - starts[page]));
  }
}
