/**
 * On the master's node: long values, from their arrival until it is their turn in the result log. The
 * master knows each only by its hash, so a snapshot cannot carry it, and another master runs its task
 * again. Pure.
 */
import { PART_HEADER_BYTES, writePartHeader } from "../../collectives/bundle.ts";
import { PIECE_BYTES, readExtent, type Storage } from "../../runtime/storage/storage.ts";
import { NO_BYTES, viewOf } from "../../wire/bytes.ts";
import { encode } from "../../wire/codec.ts";
import { malformed } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import { MAX_MESSAGE_BYTES } from "../../wire/limits.ts";
import { type Segment, SUCCEEDED, type ValuePiece } from "../protocol.ts";

export type SpoolFile = Storage & { close(): void };

export class Spool {
  private readonly arriving = new Map<ActorId, { file: SpoolFile; length: number }>();
  /** By hash. Several tasks may give the same value. */
  private readonly whole = new Map<string, { file: SpoolFile; length: number; uses: number }>();

  constructor(private readonly open: () => SpoolFile) {}

  add(worker: ActorId, { offset, bytes, hash }: ValuePiece): void {
    if (offset === 0) {
      this.arriving.get(worker)?.file.close();
      this.arriving.set(worker, { file: this.open(), length: 0 });
    }
    const value = this.arriving.get(worker);
    if (value?.length !== offset || offset > MAX_MESSAGE_BYTES) {
      throw malformed("a piece of a long value is out of place");
    }
    value.file.write(offset, bytes);
    value.length += bytes.length;
    if (hash === undefined) return;
    this.arriving.delete(worker);
    const uses = this.whole.get(hash)?.uses ?? 0;
    this.whole.get(hash)?.file.close();
    this.whole.set(hash, { ...value, uses: uses + 1 });
  }

  /** The pieces of the segment that has this value as the result of task `start`. */
  *take(hash: string, start: number): Generator<Segment> {
    const value = this.whole.get(hash);
    if (value === undefined) throw malformed("a result names a long value that has not been sent");
    const { file, length } = value;
    const piece = (offset: number, bundle: Uint8Array): Segment => (
      { start, count: 1, bundle, piece: { offset, total: PART_HEADER_BYTES + length } }
    );
    const header = new Uint8Array(PART_HEADER_BYTES);
    const { format } = encode(NO_BYTES);
    writePartHeader(viewOf(header), 0, { from: 0, to: SUCCEEDED, format, bytes: { length } });
    yield piece(0, header);
    for (let offset = 0; offset < length; offset += PIECE_BYTES) {
      const extent = { offset, length: Math.min(PIECE_BYTES, length - offset) };
      yield piece(PART_HEADER_BYTES + offset, readExtent(file, extent));
    }
    if (--value.uses > 0) return;
    file.close();
    this.whole.delete(hash);
  }
}
