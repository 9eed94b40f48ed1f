/** A rank's end of its requests to the supervisor, in one run of a compiled program's body. */
import type { NumberedLines } from "../../program/outside/line_counts.ts";
import { linesIn } from "../../program/outside/line_counts.ts";
import type { Mark, Marked, OutsideRequest, WentBack } from "../../program/outside/protocol.ts";
import type { RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import { LineBuffer } from "../../runtime/threads/output_capture.ts";
import type { FileAnswer, FileRequest } from "../../wasm/wasi/file_requests.ts";
import { concat } from "../../wire/bytes.ts";
import { MAX_FILE_PIECE_BYTES } from "../../wire/limits.ts";

type StreamName = NumberedLines["stream"];

/** How far a rank has printed: its whole lines, and the start of the next. Snapshots store it. */
export type Printed = Record<StreamName, { lines: number; rest: Uint8Array }>;

/** What rank 0 keeps of the supervisor's state. Snapshots store it. */
export interface FolderState {
  mark: Mark;
  copy?: Uint8Array;
}

/** A rank that has printed this much waits until it has arrived. Each batch counts for more than its bytes. */
const PRINT_WINDOW_BYTES = 256 * 1024;
const BATCH_BYTES = 128;
/** A line that follows the last batch within this time waits for more lines, up to this many bytes. */
const GATHER_MS = 2;
const GATHER_BYTES = 16 * 1024;

export class SupervisorLink {
  session = 0;
  private readonly counts = { stdout: 0, stderr: 0 };
  private readonly buffers = {
    stdout: new LineBuffer((lines) => this.gather("stdout", lines)),
    stderr: new LineBuffer((lines) => this.gather("stderr", lines)),
  };
  private unflushedBytes = 0;
  private flushing: Promise<void> | undefined;
  private gathered: { stream: StreamName; pieces: Uint8Array[]; bytes: number } | undefined;
  private sentAtMs = -Infinity;

  /** It `mayGather` lines if `look` is called often even while the module computes. */
  constructor(private readonly hooks: RecoveryHooks, private readonly mayGather: boolean) {}

  /** Sends the lines that wait. Returns a promise if the module must let the supervisor catch up. */
  look(): Promise<void> | undefined {
    this.sendGathered();
    return this.unflushedBytes > PRINT_WINDOW_BYTES ? this.flush() : undefined;
  }

  files(request: FileRequest): Promise<FileAnswer> {
    return this.ask({ type: "file", session: this.session, request });
  }

  print(stream: StreamName, bytes: Uint8Array): void {
    this.buffers[stream].write(bytes);
  }

  endLines(): void {
    for (const buffer of Object.values(this.buffers)) buffer.flush();
  }

  /** Returns a promise unless all whole lines are known to have arrived. */
  flush(): Promise<void> | undefined {
    this.sendGathered();
    if (this.unflushedBytes === 0) return this.flushing;
    this.unflushedBytes = 0;
    const flushing: Promise<void> = this.ask({ type: "flush" }).then(() => {
      if (this.flushing === flushing) this.flushing = undefined;
    });
    return this.flushing = flushing;
  }

  /** Call after `flush`. */
  savePrinted(): Printed {
    const of = (stream: StreamName): Printed[StreamName] => ({
      lines: this.counts[stream],
      rest: this.buffers[stream].unfinished,
    });
    return { stdout: of("stdout"), stderr: of("stderr") };
  }

  restorePrinted(printed: Printed): void {
    for (const stream of ["stdout", "stderr"] as const) {
      this.counts[stream] = printed[stream].lines;
      this.print(stream, printed[stream].rest);
    }
  }

  /** For rank 0, while all ranks are stopped. */
  async saveFolder(): Promise<FolderState> {
    const { mark, copyBytes } = await this.ask<Marked>({ type: "mark", session: this.session });
    if (copyBytes === undefined) return { mark };
    const copy = new Uint8Array(copyBytes);
    for (let offset = 0; offset < copyBytes; offset += MAX_FILE_PIECE_BYTES) {
      copy.set(await this.ask<Uint8Array>({ type: "fetchCopy", offset }), offset);
    }
    return { mark, copy };
  }

  /** For rank 0, before any module runs. Without a state, the folder goes back to the start. */
  async restoreFolder({ mark, copy }: Partial<FolderState> = {}): Promise<WentBack> {
    const wentBack = await this.ask<WentBack>({ type: "goBack", mark, copyBytes: copy?.length });
    const { session, to } = wentBack;
    for (let offset = 0; to === "copy" && offset < copy!.length; offset += MAX_FILE_PIECE_BYTES) {
      const bytes = copy!.subarray(offset, offset + MAX_FILE_PIECE_BYTES);
      await this.ask({ type: "supplyCopy", session, offset, bytes });
    }
    return wentBack;
  }

  private ask<T>(request: OutsideRequest): Promise<T> {
    return this.hooks.ask({ type: "outside", request });
  }

  private gather(stream: StreamName, lines: Uint8Array): void {
    if (this.gathered?.stream !== stream) this.sendGathered();
    const isFirst = this.gathered === undefined;
    const gathered = this.gathered ??= { stream, pieces: [], bytes: 0 };
    gathered.pieces.push(lines.slice());
    gathered.bytes += lines.length;
    const isSoon = performance.now() - this.sentAtMs < GATHER_MS;
    if (!this.mayGather || !isSoon || gathered.bytes > GATHER_BYTES) this.sendGathered();
    // The timer is for a module that goes on to wait.
    else if (isFirst) setTimeout(() => this.sendGathered(), GATHER_MS);
  }

  private sendGathered(): void {
    if (this.gathered === undefined) return;
    const { stream, pieces } = this.gathered;
    const lines = concat(pieces);
    this.gathered = undefined;
    this.sentAtMs = performance.now();
    const request = { type: "print", stream, line: this.counts[stream], lines } as const;
    this.hooks.report({ type: "outside", request });
    for (const _ of linesIn(lines)) this.counts[stream]++;
    this.unflushedBytes += BATCH_BYTES + lines.length;
  }
}
