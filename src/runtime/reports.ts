/** Reports between nodes' main threads, which may be larger than a frame. */
import { fromBytes, toBytes } from "../wire/codec.ts";
import { malformed } from "../wire/frame.ts";
import type { NodeId } from "../wire/ids.ts";
import { CHUNK_BYTES, MAX_MESSAGE_BYTES } from "../wire/limits.ts";

export interface Part {
  type: "part";
  offset: number;
  total: number;
  bytes: Uint8Array;
}

export function partsOf(report: unknown): Part[] {
  const whole = toBytes(report);
  return Array.from({ length: Math.ceil(whole.length / CHUNK_BYTES) }, (_, at) => {
    const offset = at * CHUNK_BYTES;
    const bytes = whole.subarray(offset, offset + CHUNK_BYTES);
    return { type: "part", offset, total: whole.length, bytes };
  });
}

export class Reassembly {
  private readonly partial = new Map<NodeId, Uint8Array>();

  add(from: NodeId, { offset, total, bytes }: Part, deliver: (report: unknown) => void): void {
    if (offset === 0 && total <= MAX_MESSAGE_BYTES + 1) {
      this.partial.set(from, new Uint8Array(total));
    }
    const whole = this.partial.get(from);
    if (!(whole?.length === total && offset + bytes.length <= total)) {
      throw malformed("a part lies outside its report");
    }
    whole.set(bytes, offset);
    if (offset + bytes.length < total) return;
    this.partial.delete(from);
    deliver(fromBytes(whole));
  }

  forget(node: NodeId): void {
    this.partial.delete(node);
  }
}
