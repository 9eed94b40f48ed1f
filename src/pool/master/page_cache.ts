/**
 * A master's view of a blob that has a part for each task. The node reads it from disk in pages, as
 * the master asks for them, and only a few are kept. So memory does not grow with the job. Pure.
 */
import { skipParts } from "../../collectives/bundle.ts";
import { concat } from "../../wire/bytes.ts";
import { type PageIndex, pageOf } from "../blobs/pages.ts";

const KEPT_PAGES = 8;
/** A page remembers the offset of every 64th part, and scans from there to find the others. */
const STRIDE = 64;

interface Request {
  start: number;
  end: number;
  deliver(bundle: Uint8Array): void;
}

export class PageCache {
  /** The least recently used first. */
  private readonly pages = new Map<number, { bytes: Uint8Array; offsets: number[] }>();
  private readonly asked = new Set<number>();
  private waiting: Request[] = [];

  constructor(private readonly index: PageIndex, private readonly ask: (page: number) => void) {}

  /** Calls `deliver` with the parts of these tasks, now or once their pages have come. */
  read(start: number, end: number, deliver: Request["deliver"]): void {
    const request = { start, end, deliver };
    if (!this.serve(request)) this.waiting.push(request);
    // The next page is asked for ahead of need.
    const next = pageOf(this.index, end - 1) + 1;
    if (next < this.index.starts.length - 1) this.has(next);
  }

  receive(page: number, bytes: Uint8Array): void {
    this.asked.delete(page);
    this.pages.set(page, { bytes, offsets: [0] });
    for (const request of this.waiting.splice(0)) {
      if (!this.serve(request)) this.waiting.push(request);
    }
    for (const oldest of this.pages.keys()) {
      if (this.pages.size <= KEPT_PAGES || this.waiting.length > 0) break;
      this.pages.delete(oldest);
    }
  }

  /** Asks for the page if it is missing. */
  private has(page: number): boolean {
    if (!this.pages.has(page) && !this.asked.has(page)) {
      this.asked.add(page);
      this.ask(page);
    }
    return this.pages.has(page);
  }

  private serve({ start, end, deliver }: Request): boolean {
    const [first, last] = [pageOf(this.index, start), pageOf(this.index, end - 1)];
    const pages = Array.from({ length: last - first + 1 }, (_, at) => first + at);
    if (pages.filter((page) => !this.has(page)).length > 0) return false;
    const pieces = pages.map((page) => this.partsIn(page, start, end));
    deliver(pieces.length === 1 ? pieces[0] : concat(pieces));
    return true;
  }

  private partsIn(page: number, start: number, end: number): Uint8Array {
    const { starts } = this.index;
    const { bytes, offsets } = this.pages.get(page)!;
    this.pages.delete(page);
    this.pages.set(page, { bytes, offsets });
    const [from, to] = [Math.max(start, starts[page]), Math.min(end, starts[page + 1])];
    const skipped = from - starts[page];
    const stride = Math.floor(skipped / STRIDE);
    while (offsets.length <= stride) offsets.push(skipParts(bytes, offsets.at(-1)!, STRIDE));
    const offset = skipParts(bytes, offsets[stride], skipped % STRIDE);
    return bytes.subarray(offset, skipParts(bytes, offset, to - from));
  }
}
