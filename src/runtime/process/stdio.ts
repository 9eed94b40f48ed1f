/** Writing to the standard streams, and what may be written to them. */
import { fstatSync, writeSync } from "node:fs";
import { IS_DENO } from "../../wire/engine.ts";
import { OutputQueue, type StreamName } from "./output_queue.ts";
import { orUndefined } from "../../wire/errors.ts";

export type { StreamName };

/** Which of a compiled rank's lines on a stream comes first in some output. */
export interface LinePlace {
  rank: number;
  line: number;
}

/** Where whole lines of the nodes' output go. */
export type Output = Record<StreamName, (lines: Uint8Array, place?: LinePlace) => void>;

/** Deno's `writeSync` methods are saved at load, since a rank's thread replaces them later. */
const [stdout, stderr] = (["stdout", "stderr"] as const).map((name, at) =>
  IS_DENO
    ? Deno[name].writeSync.bind(Deno[name])
    : (bytes: Uint8Array): number => writeSync(at + 1, bytes)
);

let closedOutputHandler: (() => void) | undefined;

/** Calls `handler` whenever a write finds that nobody reads standard output any more. */
export function onClosedOutput(handler: () => void): void {
  closedOutputHandler = handler;
}

/** Blocks while the reader is slow, which in turn holds up the ranks that print. */
export function writeAll(stream: StreamName, bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length;) {
    try {
      at += (stream === "stdout" ? stdout : stderr)(bytes.subarray(at));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === "EPIPE") return stream === "stdout" ? closedOutputHandler?.() : undefined;
      // Whoever shares the pipe may have made it non-blocking.
      if (code !== "EAGAIN") throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}

/** Empty, except in the command: a script that uses the library writes to these streams itself. */
const queues: Partial<Record<StreamName, OutputQueue>> = {};
const watchers = new Set<() => void>();

function write(stream: StreamName, lines: Uint8Array): void {
  const queue = queues[stream];
  if (queue === undefined) writeAll(stream, lines);
  else queue.write(stream, lines);
}

export const STANDARD_OUTPUT: Output = {
  stdout: (lines) => write("stdout", lines),
  stderr: (lines) => write("stderr", lines),
};

/** From now on, `STANDARD_OUTPUT` does not block on a pipe. Returns the queues that it uses instead. */
export function queueOutput(): OutputQueue[] {
  const byPipe = new Map<number, OutputQueue>();
  const events = {
    changed: () => watchers.forEach((watcher) => watcher()),
    closed: (stream: StreamName) => stream === "stdout" && closedOutputHandler?.(),
  };
  for (const [stream, fd] of [["stdout", 1], ["stderr", 2]] as const) {
    const stats = fstatSync(fd);
    if (!stats.isFIFO() && !stats.isSocket()) continue;
    // After `2>&1` the streams share a queue, which keeps their lines whole and in order.
    queues[stream] = byPipe.get(stats.ino) ?? new OutputQueue(events);
    byPipe.set(stats.ino, queues[stream]);
  }
  return [...byPipe.values()];
}

/** Whether the reader is so far behind that whatever prints must wait. */
export function isOutputFull(): boolean {
  return queues.stdout?.isFull === true || queues.stderr?.isFull === true;
}

/** Calls `watcher` whenever `isOutputFull` may have changed. Returns a function that stops that. */
export function watchOutput(watcher: () => void): () => void {
  watchers.add(watcher);
  return () => void watchers.delete(watcher);
}

/** Resolves once the output is not full. */
export async function outputRoom(): Promise<void> {
  while (isOutputFull()) {
    const { promise, resolve } = Promise.withResolvers<void>();
    await promise.finally(watchOutput(resolve));
  }
}

/** Resolves once all that is now queued for a stream has been written. Undefined if it has no queue. */
export function outputWritten(stream: StreamName): Promise<void> | undefined {
  return queues[stream]?.written();
}

/** Whether standard input is a file or a pipe, as opposed to a terminal or nothing. */
export function isInputRedirected(): boolean {
  const stats = orUndefined(() => fstatSync(0));
  return stats !== undefined && (stats.isFIFO() || stats.isFile() || stats.isSocket());
}

const escape = (letter: string): string =>
  `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`;

/** Text from elsewhere, made safe for one line of a terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, escape);
}

/**
 * Makes the output of code from another host safe for a terminal. Only output to a file is left
 * unchanged, since a pipe may end at a terminal.
 */
export function guarded(output: Output): Output {
  const [decoder, encoder] = [new TextDecoder("utf-8", { ignoreBOM: true }), new TextEncoder()];
  const unsafe = /\r(?!\n)|(?![\t\n\r])[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu;
  const guard = (name: StreamName, fd: number): Output[StreamName] => {
    const isFile = fstatSync(fd).isFile();
    const escaped = (lines: Uint8Array): Uint8Array =>
      encoder.encode(decoder.decode(lines).replace(unsafe, escape));
    return (lines, place) => output[name](isFile ? lines : escaped(lines), place);
  };
  return { stdout: guard("stdout", 1), stderr: guard("stderr", 2) };
}

export function notify(output: Output, line: string): void {
  output.stderr(new TextEncoder().encode(`skein: ${printable(line)}\n`));
}
