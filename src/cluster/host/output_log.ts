import type { Output, StreamName } from "../../runtime/process/stdio.ts";
import { CLUSTER_LIVE_OUTPUT_BYTES, CLUSTER_OUTPUT_BYTES } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import type { OutputPiece } from "../state/host_map.ts";

/** New output goes to every host, so it is gathered for this long. */
const GATHER_MS = 400;
/** What a piece takes beyond its lines. */
const PIECE_BYTES = 64;

/** Keeps the latest output of a program that a cluster's host supervises. */
export class OutputLog implements Output {
  private readonly pieces = new Queue<OutputPiece>();
  private keptBytes = 0;
  private offset = 0;
  private shown = { pieces: [] as OutputPiece[], offset: 0, atMs: -Infinity };

  readonly stdout = (lines: Uint8Array): void => this.add("stdout", lines);
  readonly stderr = (lines: Uint8Array): void => this.add("stderr", lines);

  get kept(): OutputPiece[] {
    return Array.from({ length: this.pieces.length }, (_, at) => this.pieces.at(at)!);
  }

  /** The end of the output, for commands that are watching. */
  get latest(): OutputPiece[] {
    const [{ offset, pieces }, atMs] = [this, performance.now()];
    if (offset === this.shown.offset || atMs < this.shown.atMs + GATHER_MS) {
      return this.shown.pieces;
    }
    const latest: OutputPiece[] = [];
    for (let at = pieces.length - 1, bytes = 0; at >= 0; at--) {
      bytes += PIECE_BYTES + pieces.at(at)!.lines.length;
      if (bytes > CLUSTER_LIVE_OUTPUT_BYTES) break;
      latest.push(pieces.at(at)!);
    }
    this.shown = { pieces: latest.reverse(), offset, atMs };
    return latest;
  }

  private add(stream: StreamName, lines: Uint8Array): void {
    // The copy lets go of the larger buffer that the lines arrived in.
    this.pieces.push({ stream, offset: this.offset, lines: new Uint8Array(lines) });
    this.offset += lines.length;
    this.keptBytes += PIECE_BYTES + lines.length;
    while (this.keptBytes > CLUSTER_OUTPUT_BYTES && this.pieces.length > 1) {
      this.keptBytes -= PIECE_BYTES + this.pieces.shift()!.lines.length;
    }
  }
}
