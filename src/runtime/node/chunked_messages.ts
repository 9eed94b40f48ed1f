/** Reports between nodes' main threads, which may be larger than a frame. */
import { concat } from "../../wire/bytes.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { malformed, messageOf } from "../../wire/errors.ts";
import type { NodeId } from "../../wire/ids.ts";
import { CHUNK_BYTES, MAX_MESSAGE_BYTES } from "../../wire/limits.ts";

export interface MessageChunk {
  type: "part";
  offset: number;
  total: number;
  bytes: Uint8Array;
}

export function chunksOf(report: unknown): MessageChunk[] {
  const whole = toBytes(report);
  return Array.from({ length: Math.ceil(whole.length / CHUNK_BYTES) }, (_, at) => {
    const offset = at * CHUNK_BYTES;
    const bytes = whole.subarray(offset, offset + CHUNK_BYTES);
    return { type: "part", offset, total: whole.length, bytes };
  });
}

export class Reassembly {
  private readonly partial = new Map<NodeId, { parts: Uint8Array[]; length: number }>();

  /**
   * Adds a chunk, and delivers the report once it is whole. If `deliver` throws, it was malformed.
   */
  add(
    from: NodeId,
    { offset, total, bytes }: MessageChunk,
    deliver: (report: unknown) => void,
  ): void {
    if (offset === 0) this.partial.set(from, { parts: [], length: 0 });
    const sofar = this.partial.get(from);
    const fits = offset + bytes.length <= total && total <= MAX_MESSAGE_BYTES + 1;
    if (sofar?.length !== offset || !fits) throw malformed("a part lies outside its report");
    sofar.parts.push(new Uint8Array(bytes));
    if ((sofar.length += bytes.length) < total) return;
    this.partial.delete(from);
    const report = fromBytes(concat(sofar.parts));
    try {
      deliver(report);
    } catch (error) {
      throw malformed(`a report cannot be used (${messageOf(error)})`);
    }
  }

  forget(node: NodeId): void {
    this.partial.delete(node);
  }
}
