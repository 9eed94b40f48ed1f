import { MAX_EXAMPLES } from "../wire/limits.ts";

/** Counts the cases of something, and keeps the first few, for one notice about them all. */
export class Examples {
  count = 0;
  private readonly first: string[] = [];

  /** `describe` is called only if the case is kept. */
  add(describe: () => string): void {
    if (this.count++ < MAX_EXAMPLES) this.first.push(describe());
  }

  toString(): string {
    const others = this.count - this.first.length;
    return this.first.join(", ") + (others > 0 ? `, and ${others} more` : "");
  }
}
