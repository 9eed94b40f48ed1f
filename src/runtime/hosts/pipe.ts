import { Buffer } from "node:buffer";
import { concat } from "../../wire/bytes.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { MAX_MESSAGE_BYTES } from "../../wire/limits.ts";
import { LineBuffer } from "../threads/output_capture.ts";

const LINE_BYTES = 48 * 1024;
const LINE = /skein([+=])([\w+/=]*)\r?$/;

export interface PipeEnds {
  /** False if the reader is behind. `onDrain` is then called once it has caught up. */
  write(bytes: Uint8Array): boolean;
  close(): void;
}

/**
 * Messages over a byte stream. They go as lines of base64, because srun passes on only whole lines,
 * and because a login script may print anything in between.
 */
export class Pipe<In, Out> {
  onMessage: (message: In) => void = () => {};
  onDrain: () => void = () => {};
  /** Resolves, with the reason, when nothing more will come. */
  readonly closed: Promise<string>;
  isOpen = true;
  private readonly ending = Promise.withResolvers<string>();
  private readonly lines = new LineBuffer((lines) => this.read(lines));
  private parts: Uint8Array[] = [];

  constructor(private readonly ends: PipeEnds) {
    this.closed = this.ending.promise;
  }

  send(message: Out): boolean {
    const bytes = toBytes(message);
    let hasRoom = true;
    for (let at = 0; at < bytes.length && this.isOpen; at += LINE_BYTES) {
      const text = Buffer.from(bytes.subarray(at, at + LINE_BYTES)).toString("base64");
      hasRoom = this.ends.write(
        Buffer.from(`skein${at + LINE_BYTES < bytes.length ? "+" : "="}${text}\n`),
      );
    }
    return hasRoom;
  }

  /** Takes what the stream has brought. */
  feed(bytes: Uint8Array): void {
    if (this.isOpen) this.lines.write(bytes);
  }

  close(reason: string): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.ends.close();
    this.ending.resolve(reason);
  }

  private read(lines: Uint8Array): void {
    for (const line of new TextDecoder().decode(lines).split("\n")) {
      const [, mark, text] = LINE.exec(line) ?? [];
      if (mark === undefined || !this.isOpen) continue;
      this.parts.push(Buffer.from(text, "base64"));
      if (this.parts.length * LINE_BYTES > MAX_MESSAGE_BYTES) return this.close("it sent too much");
      if (mark === "+") continue;
      let message: In;
      try {
        message = fromBytes(concat(this.parts.splice(0))) as In;
      } catch {
        return this.close("it sent malformed data");
      }
      this.onMessage(message);
    }
  }
}
