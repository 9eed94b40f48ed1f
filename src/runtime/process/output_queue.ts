/**
 * Writes the command's output to a pipe in the background. A write that waited for a slow reader
 * would block the thread that answers signals and heartbeats. While the queue is full, whatever
 * produces output is held up instead.
 */
import { IS_DENO } from "../../wire/engine.ts";
import { concat } from "../../wire/bytes.ts";
import { MAX_UNHELD_OUTPUT_BYTES, OUTPUT_QUEUE_BYTES, STUCK_OUTPUT_MS } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import { setDeadline } from "../../wire/deadline.ts";

export type StreamName = "stdout" | "stderr";

/** No more than a pipe holds, so that each write shows whether the reader is moving. */
const WRITE_BYTES = 64 * 1024;

export interface OutputQueueEvents {
  /** `isFull` has changed. */
  changed(): void;
  /** Nobody reads this stream any more. */
  closed(stream: StreamName): void;
}

/** The queue of one pipe, which both streams may lead to. */
export class OutputQueue {
  isFull = false;
  droppedBytes = 0;
  /** Resolves when nothing is left to write. */
  flushed = Promise.resolve();
  private readonly pieces = new Queue<{ stream: StreamName; bytes: Uint8Array }>();
  private readonly queuedBytes = { stdout: 0, stderr: 0 };
  private takenPieces = 0;
  private readonly waiters = new Queue<{ pieces: number; resolve(): void }>();
  private isWriting = false;
  private hasGivenUp = false;
  /** Set while a write is under way. It ends the wait for that write. */
  private abandonWrite: (() => void) | undefined;
  private isHurried = false;
  private cancelDeadline: (() => void) | undefined;

  constructor(private readonly events: OutputQueueEvents) {}

  /** The bytes must not change afterwards. */
  write(stream: StreamName, bytes: Uint8Array): void {
    // Nothing holds up Skein's own notices, so they need a bound of their own.
    const isFlood = stream === "stderr" && this.queuedBytes.stderr > MAX_UNHELD_OUTPUT_BYTES;
    if (this.hasGivenUp || isFlood) {
      this.droppedBytes += bytes.length;
      return;
    }
    for (let at = 0; at < bytes.length; at += WRITE_BYTES) {
      this.pieces.push({ stream, bytes: bytes.subarray(at, at + WRITE_BYTES) });
    }
    this.count(stream, bytes.length);
    if (!this.isWriting) this.flushed = this.writeAll();
  }

  /** Resolves once all that is queued now has been written, or given up. */
  written(): Promise<void> {
    const pieces = this.takenPieces + this.pieces.length;
    if (!this.isWriting) return Promise.resolve();
    return new Promise((resolve) => this.waiters.push({ pieces, resolve }));
  }

  /** From now on, a reader that stops reading is given up, and loses the rest. */
  hurry(): void {
    if (this.isHurried) return;
    this.isHurried = true;
    this.watchWrite();
  }

  private async writeAll(): Promise<void> {
    this.isWriting = true;
    while (this.pieces.length > 0) {
      const { stream, bytes } = this.nextBatch();
      if (!this.hasGivenUp) await this.writeBatch(stream, bytes);
      if (this.hasGivenUp) this.droppedBytes += bytes.length;
      this.count(stream, -bytes.length);
      while ((this.waiters.at(0)?.pieces ?? Infinity) <= this.takenPieces) {
        this.waiters.shift()!.resolve();
      }
    }
    this.isWriting = false;
  }

  private nextBatch(): { stream: StreamName; bytes: Uint8Array } {
    const { stream } = this.pieces.at(0)!;
    const batch: Uint8Array[] = [];
    let length = 0;
    while (this.pieces.at(0)?.stream === stream) {
      length += this.pieces.at(0)!.bytes.length;
      if (length > WRITE_BYTES) break;
      batch.push(this.pieces.shift()!.bytes);
    }
    this.takenPieces += batch.length;
    return { stream, bytes: concat(batch) };
  }

  private async writeBatch(stream: StreamName, bytes: Uint8Array): Promise<void> {
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    this.abandonWrite = resolve;
    this.watchWrite();
    writeInBackground(stream, bytes).then(resolve, reject);
    try {
      await promise;
    } catch (error) {
      const { code = "" } = error as NodeJS.ErrnoException;
      if (!["EPIPE", "ECONNRESET", "ERR_STREAM_DESTROYED"].includes(code)) throw error;
      this.events.closed(stream);
    } finally {
      this.abandonWrite = undefined;
      this.cancelDeadline?.();
    }
  }

  private watchWrite(): void {
    const { abandonWrite } = this;
    if (!this.isHurried || abandonWrite === undefined) return;
    this.cancelDeadline = setDeadline(() => {
      this.hasGivenUp = true;
      abandonWrite();
    }, STUCK_OUTPUT_MS);
  }

  private count(stream: StreamName, bytes: number): void {
    this.queuedBytes[stream] += bytes;
    const queued = this.queuedBytes.stdout + this.queuedBytes.stderr;
    const isFull = queued > (this.isFull ? OUTPUT_QUEUE_BYTES / 2 : OUTPUT_QUEUE_BYTES);
    if (isFull === this.isFull) return;
    this.isFull = isFull;
    this.events.changed();
  }
}

async function writeInBackground(name: StreamName, bytes: Uint8Array): Promise<void> {
  if (!IS_DENO) {
    const stream = globalThis.process[name];
    // The callback is given any error too.
    if (stream.listenerCount("error") === 0) stream.on("error", () => {});
    return await new Promise((resolve, reject) =>
      stream.write(bytes, (error) => error ? reject(error) : resolve())
    );
  }
  for (let at = 0; at < bytes.length;) {
    try {
      at += await Deno[name].write(bytes.subarray(at));
    } catch (error) {
      // Whoever shares the pipe may have made it non-blocking.
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") throw error;
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
  }
}
