/** Writing to the standard streams, and what may be written to them. */
import { writeSync } from "node:fs";
import { IS_DENO } from "../wire/engine.ts";

export type StreamName = "stdout" | "stderr";

/** Where whole lines of the nodes' output go. */
export type Output = Record<StreamName, (lines: Uint8Array) => void>;

/** Taken now, since a rank's thread replaces Deno's. */
const [stdout, stderr] = (["stdout", "stderr"] as const).map((name, at) =>
  IS_DENO
    ? Deno[name].writeSync.bind(Deno[name])
    : (bytes: Uint8Array): number => writeSync(at + 1, bytes)
);

/** Blocks while the reader is slow, which in turn holds up the ranks that print. */
export function writeAll(stream: StreamName, bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length;) {
    try {
      at += (stream === "stdout" ? stdout : stderr)(bytes.subarray(at));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === "EPIPE") return;
      // Whoever shares the pipe may have made it non-blocking.
      if (code !== "EAGAIN") throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}

export const STANDARD_OUTPUT: Output = {
  stdout: (lines) => writeAll("stdout", lines),
  stderr: (lines) => writeAll("stderr", lines),
};

/** Text from elsewhere, made safe for one line of a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** The same for many lines, with their tabs. */
export function printableLines(text: string): string {
  return text.replace(/[^\t\n]+?(?=\r?\n|\t|$)/g, (run) => run === "\r" ? run : printable(run));
}

/** For what code from another host prints. Even a pipe may end at a terminal. */
export function guarded(output: Output): Output {
  const [decoder, encoder] = [new TextDecoder("utf-8", { ignoreBOM: true }), new TextEncoder()];
  const guard = (name: StreamName) => (lines: Uint8Array): void =>
    output[name](encoder.encode(printableLines(decoder.decode(lines))));
  return { stdout: guard("stdout"), stderr: guard("stderr") };
}

export function notify(output: Output, line: string): void {
  output.stderr(new TextEncoder().encode(`skein: ${printable(line)}\n`));
}
