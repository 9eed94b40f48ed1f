/** Keeps what a program has read of its standard input, so that it can read that again. */
import * as fs from "node:fs";
import { join } from "node:path";
import { equals } from "uint8arrays/equals";
import type { FileAnswer } from "../../wasm/wasi/file_requests.ts";
import { orUndefined, SkeinError } from "../../wire/errors.ts";
import { MAX_FILE_PIECE_BYTES } from "../../wire/limits.ts";

export interface InputSource {
  /** Gives no bytes at the end. */
  read(length: number): Promise<FileAnswer>;
  /** A person goes on typing where an earlier run ended. Any other source starts again. */
  isInteractive: boolean;
}

export class KeptInput {
  private readonly path: string;
  private readonly endMark: string;
  private length: number;
  /** How much of what is kept has come from this run's source, or has been compared with it. */
  private taken: number;
  private hasEnded: boolean;
  private reading: Promise<FileAnswer> | undefined;

  /** `folder` may hold the input of an earlier run. */
  constructor(folder: string, private readonly source: InputSource) {
    [this.path, this.endMark] = [join(folder, "input"), join(folder, "input-ended")];
    this.length = orUndefined(() => fs.statSync(this.path).size) ?? 0;
    this.taken = source.isInteractive ? this.length : 0;
    this.hasEnded = fs.existsSync(this.endMark);
  }

  async read(offset: number, length: number): Promise<FileAnswer> {
    while (offset >= this.length && !this.hasEnded) {
      // A rank that has been lost may have left its read waiting.
      this.reading ??= this.readMore(length).finally(() => this.reading = undefined);
      const answer = await this.reading;
      if (answer.error !== undefined || answer.notice !== undefined) return answer;
    }
    return { bytes: this.kept(offset, length) };
  }

  private kept(offset: number, length: number): Uint8Array {
    const bytes = new Uint8Array(Math.max(0, Math.min(length, this.length - offset)));
    if (bytes.length === 0) return bytes;
    const fd = fs.openSync(this.path, "r");
    try {
      return bytes.subarray(0, fs.readSync(fd, bytes, 0, bytes.length, offset));
    } finally {
      fs.closeSync(fd);
    }
  }

  private async readMore(length: number): Promise<FileAnswer> {
    const known = Math.min(this.length - this.taken, MAX_FILE_PIECE_BYTES);
    const answer = await this.source.read(known || Math.max(1, length));
    const { bytes } = answer;
    if (bytes === undefined) return answer;
    if (known > 0) {
      if (bytes.length === 0 || !equals(bytes, this.kept(this.taken, bytes.length))) {
        const problem = "standard input does not begin with what the earlier run had read";
        throw new SkeinError("UNRECOVERABLE", `Cannot resume: ${problem}`);
      }
    } else if (bytes.length === 0) {
      fs.writeFileSync(this.endMark, "");
      this.hasEnded = true;
    } else {
      fs.appendFileSync(this.path, bytes, { mode: 0o600 });
      this.length += bytes.length;
    }
    this.taken += bytes.length;
    return answer;
  }
}
