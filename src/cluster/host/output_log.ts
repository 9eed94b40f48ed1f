import type { LinePlace, Output, StreamName } from "../../runtime/process/stdio.ts";
import { CLUSTER_LIVE_OUTPUT_BYTES, CLUSTER_OUTPUT_BYTES } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import type { OutputPiece } from "../result.ts";

/** What a piece takes beyond its lines. */
const PIECE_BYTES = 64;

/** Keeps the latest output of a program that a cluster's host supervises. */
export class OutputLog implements Output {
  private readonly pieces = new Queue<OutputPiece>();
  private keptBytes = 0;
  private offset = 0;

  readonly stdout = (lines: Uint8Array, place?: LinePlace): void =>
    this.add("stdout", lines, place);
  readonly stderr = (lines: Uint8Array, place?: LinePlace): void =>
    this.add("stderr", lines, place);

  get kept(): OutputPiece[] {
    return Array.from({ length: this.pieces.length }, (_, at) => this.pieces.at(at)!);
  }

  /** For someone who watches: some of what is kept from this byte on, or else of the end. */
  from(offset = this.offset - CLUSTER_LIVE_OUTPUT_BYTES): OutputPiece[] {
    const rest = this.kept.filter((piece) => piece.offset >= offset);
    return rest.filter((piece) => piece.offset < rest[0].offset + CLUSTER_LIVE_OUTPUT_BYTES);
  }

  private add(stream: StreamName, lines: Uint8Array, place: LinePlace | undefined): void {
    // The copy lets go of the larger buffer that the lines arrived in.
    this.pieces.push({
      stream,
      offset: this.offset,
      lines: new Uint8Array(lines),
      ...place && { place },
    });
    this.offset += lines.length;
    this.keptBytes += PIECE_BYTES + lines.length;
    while (this.keptBytes > CLUSTER_OUTPUT_BYTES && this.pieces.length > 1) {
      this.keptBytes -= PIECE_BYTES + this.pieces.shift()!.lines.length;
    }
  }
}
