/**
 * A value of bytes that waits in a file, because it is long. The worker sends it to the master's node a
 * piece at a time (results/spool.ts), and the task's result is then only its hash.
 */
import type { Hash } from "node:crypto";
import { countTraffic } from "../../runtime/node/garbage.ts";
import { concat } from "../../wire/bytes.ts";
import { LONG_RESULT_BYTES } from "../../wire/limits.ts";

// This file is also bundled for browsers, which never use it, and so it cannot import these.
const fs = globalThis.process?.getBuiltinModule("node:fs");

export class SpooledValue {
  length = 0;
  /** The bytes, while they are few. */
  private held: Uint8Array[] = [];
  private file: { fd: number; hash: Hash } | undefined;

  /** A file at `path` is made only if it is needed, and loses its name at once. */
  constructor(private readonly path: string) {}

  get hash(): string {
    return this.file!.hash.copy().digest("hex");
  }

  append(bytes: Uint8Array): void {
    this.held.push(bytes);
    this.length += bytes.length;
    if (this.length > LONG_RESULT_BYTES) this.spill();
  }

  /** Moves the bytes to the file. */
  spill(): void {
    if (this.file === undefined) {
      const hash = globalThis.process.getBuiltinModule("node:crypto").createHash("sha256");
      this.file = { fd: fs.openSync(this.path, "w+", 0o600), hash };
      fs.rmSync(this.path);
    }
    for (const bytes of this.held.splice(0)) {
      countTraffic(bytes.length);
      this.file.hash.update(bytes);
      for (let at = 0; at < bytes.length;) at += fs.writeSync(this.file.fd, bytes, at);
    }
  }

  read(offset: number, most: number): Uint8Array {
    if (this.file === undefined) return concat(this.held).subarray(offset, offset + most);
    this.spill();
    const bytes = new Uint8Array(Math.min(most, this.length - offset));
    countTraffic(bytes.length);
    for (let at = 0; at < bytes.length;) {
      at += fs.readSync(this.file.fd, bytes, at, bytes.length - at, offset + at);
    }
    return bytes;
  }

  close(): void {
    if (this.file !== undefined) fs.closeSync(this.file.fd);
    this.file = undefined;
    this.held = [];
    // What still arrives from a command that is being killed must not make a new file.
    this.length = -Infinity;
  }
}
