import { MAX_COLUMNS } from "../../wire/limits.ts";
import type { InputWriter } from "../blobs/blob_writer.ts";
import type { PagedExtent } from "../blobs/pages.ts";

/** Passes inputs on, and notes the fields in which some number is not whole. Python gets those as floats. */
export class FractionFinder implements InputWriter {
  private readonly fields = new Set<string>();

  constructor(private readonly writer: InputWriter) {}

  /** The fields that it has found, and these. */
  with(others: string[]): string[] {
    return [...this.fields.union(new Set(others))];
  }

  beginParts(name: string): void {
    this.fields.clear();
    this.writer.beginParts(name);
  }

  addInput(input: unknown): void {
    this.writer.addInput(input);
    if (typeof input !== "object" || input === null || this.fields.size > MAX_COLUMNS) return;
    for (const [name, cell] of Object.entries(input)) {
      if (typeof cell === "number" && !Number.isInteger(cell)) this.fields.add(name);
    }
  }

  endParts(): PagedExtent {
    return this.writer.endParts();
  }
}
