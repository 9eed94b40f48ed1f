import { type Part, PART_HEADER_BYTES, writePartHeader } from "../../collectives/bundle.ts";
import type { Extent } from "../../runtime/storage/storage.ts";
import { viewOf } from "../../wire/bytes.ts";
import { encode } from "../../wire/codec.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_BLOB_BYTES } from "../../wire/limits.ts";
import { PAGE_BYTES, type PagedExtent, type PageIndex } from "./pages.ts";

export type InputWriter = Pick<BlobWriter, "beginParts" | "addInput" | "endParts">;

/** Writes a job's blobs one after another. They leave a piece at a time, through `store`. */
export class BlobWriter {
  private filled = 0;
  private readonly header = new Uint8Array(PART_HEADER_BYTES);
  private readonly headerView = viewOf(this.header);
  /** The blob of parts that is being written. */
  private paged = {
    name: "",
    offset: 0,
    count: 0,
    pages: { starts: [], offsets: [] } as PageIndex,
  };

  /** `store` must put the first `length` bytes of `piece` at `offset`. */
  constructor(
    private readonly piece: Uint8Array,
    private readonly store: (extent: Extent) => void,
    private stored = 0,
  ) {}

  /** Writes a whole blob. `name` is for the error if it is too large. */
  blob(name: string, bytes: Uint8Array): Extent {
    checkSize(name, bytes.length);
    const offset = this.end;
    this.write(bytes);
    this.flush();
    return { offset, length: bytes.length };
  }

  /** Starts a blob with a part for each task. One that was begun and not ended is written over. */
  beginParts(name: string): void {
    if (this.paged.count > 0) [this.stored, this.filled] = [this.paged.offset, 0];
    this.paged = { name, offset: this.end, count: 0, pages: { starts: [], offsets: [] } };
  }

  addPart(part: Part): void {
    const { paged, paged: { pages } } = this;
    const offset = this.end - paged.offset;
    checkSize(paged.name, offset + PART_HEADER_BYTES + part.bytes.length);
    if (paged.count === 0 || offset - pages.offsets.at(-1)! >= PAGE_BYTES) {
      pages.starts.push(paged.count);
      pages.offsets.push(offset);
    }
    paged.count++;
    writePartHeader(this.headerView, 0, part);
    this.write(this.header);
    this.write(part.bytes);
  }

  addInput(input: unknown): void {
    let payload;
    try {
      payload = encode(input);
    } catch (error) {
      throw new TypeError(`The input of task ${this.paged.count} is unusable. ${messageOf(error)}`);
    }
    this.addPart({ from: 0, to: 0, format: payload.format, bytes: payload.bytes });
  }

  endParts(): PagedExtent {
    const { offset, count, pages: { starts, offsets } } = this.paged;
    const length = this.end - offset;
    this.paged.count = 0;
    this.flush();
    return { offset, length, pages: { starts: [...starts, count], offsets: [...offsets, length] } };
  }

  private get end(): number {
    return this.stored + this.filled;
  }

  private flush(): void {
    if (this.filled > 0) this.store({ offset: this.stored, length: this.filled });
    [this.stored, this.filled] = [this.end, 0];
  }

  private write(bytes: Uint8Array): void {
    const { piece } = this;
    while (this.filled + bytes.length > piece.length) {
      const fitting = piece.length - this.filled;
      piece.set(bytes.subarray(0, fitting), this.filled);
      this.filled += fitting;
      this.flush();
      bytes = bytes.subarray(fitting);
    }
    piece.set(bytes, this.filled);
    this.filled += bytes.length;
  }
}

function checkSize(name: string, length: number): void {
  if (length <= MAX_BLOB_BYTES) return;
  throw new JobFailedError(
    `The job's "${name}" is too large: it has ${length} bytes or more, and the limit is ${MAX_BLOB_BYTES}`,
    2,
  );
}
