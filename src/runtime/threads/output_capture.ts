/** Makes a thread's output leave in whole lines, so that threads cannot split each other's. */
import process from "node:process";
import { concat } from "../../wire/bytes.ts";
import { IS_DENO } from "../../wire/engine.ts";
import { MAX_LINE_BYTES } from "../../wire/limits.ts";
import { writeAll } from "../process/stdio.ts";

const NEWLINE = 10;

/** Holds bytes back until they end in a newline. */
export class LineBuffer {
  private held: Uint8Array[] = [];
  private heldBytes = 0;

  constructor(private readonly emit: (lines: Uint8Array) => void) {}

  /** The start of the next line. */
  get unfinished(): Uint8Array {
    return concat(this.held);
  }

  write(bytes: Uint8Array): void {
    const end = bytes.lastIndexOf(NEWLINE) + 1;
    if (end > 0) {
      const lines = concat([...this.held, bytes.subarray(0, end)]);
      this.held = [];
      this.heldBytes = 0;
      this.emit(lines);
    }
    if (end === bytes.length) return;
    this.held.push(new Uint8Array(bytes.subarray(end)));
    this.heldBytes += bytes.length - end;
    if (this.heldBytes > MAX_LINE_BYTES) this.flush();
  }

  /** Ends an unfinished line. */
  flush(): void {
    if (this.heldBytes > 0) this.write(Uint8Array.of(NEWLINE));
  }
}

/** Redirects the console and both standard streams. Returns a function that ends open lines. */
export function captureOutput(lockBuffer: SharedArrayBuffer, prefix: string): () => void {
  const lock = new Int32Array(lockBuffer);
  const encoder = new TextEncoder();
  const [out, err] = (["stdout", "stderr"] as const).map((name) => {
    const lines = new LineBuffer((bytes) => {
      bytes = tagged(bytes, prefix);
      while (Atomics.compareExchange(lock, 0, 0, 1) !== 0) Atomics.wait(lock, 0, 1);
      try {
        writeAll(name, bytes);
      } finally {
        Atomics.store(lock, 0, 0);
        Atomics.notify(lock, 0, 1);
      }
    });
    const take = (bytes: Uint8Array): number => (lines.write(bytes), bytes.length);
    if (IS_DENO) {
      Deno[name].writeSync = take;
      Deno[name].write = (bytes) => Promise.resolve(take(bytes));
    }
    const write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      take(typeof chunk === "string" ? encoder.encode(chunk) : chunk);
      const done = rest.at(-1);
      if (typeof done === "function") queueMicrotask(() => done());
      return true;
    };
    process[name].write = write;
    return { lines, write };
  });
  let replacement: Console | undefined;
  for (const [method, own] of Object.entries(console)) {
    if (typeof own !== "function" || method === "Console") continue;
    console[method as "log"] = (...args: unknown[]): unknown => {
      const streams = { stdout: out, stderr: err, ignoreErrors: false, colorMode: false };
      replacement ??= new (process.getBuiltinModule("node:console").Console)(streams as never);
      // The methods for debuggers, such as `profile`, print nothing and have no replacement.
      return Reflect.apply(replacement![method as "log"] ?? own, replacement, args);
    };
  }
  return () => [out, err].forEach(({ lines }) => lines.flush());
}

/** Whole lines, each with the prefix. */
export function tagged(lines: Uint8Array, prefix: string): Uint8Array {
  if (prefix === "") return lines;
  const tag = new TextEncoder().encode(prefix);
  const parts: Uint8Array[] = [];
  for (let at = 0; at < lines.length;) {
    parts.push(tag, lines.subarray(at, at = lines.indexOf(NEWLINE, at) + 1));
  }
  return concat(parts);
}
