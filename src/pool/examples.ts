import { MAX_EXAMPLES } from "../wire/limits.ts";

/** Counts the cases of something, and keeps the first few, for one notice about them all. */
export class Examples {
  count = 0;
  private readonly first: string[] = [];

  /** `what` says what the cases have in common. */
  constructor(private readonly what: string) {}

  /** `describe` is called only if the case is kept. */
  add(describe: () => string): void {
    if (this.count++ < MAX_EXAMPLES) this.first.push(describe());
  }

  /** One notice, or none if there has been no case. */
  notices(): string[] {
    const others = this.count - this.first.length;
    const list = this.first.join(", ") + (others > 0 ? `, and ${others} more` : "");
    return this.count > 0 ? [`${this.what} ${list}`] : [];
  }
}
