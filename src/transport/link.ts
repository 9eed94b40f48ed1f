/**
 * A link is the reliable channel between two nodes, as a state machine without I/O. While both
 * nodes live, each frame arrives exactly once, and in order among those of its class (control or data).
 *
 * Frames are batched into numbered packets, and a packet is kept until it is acknowledged. The
 * receiver takes only the packet with the next number, and drops repeats and packets after a gap.
 * So the sender may always start again from the last acknowledgement, on any connection or route.
 *
 * Only data is held back when the window is full. Control frames go ahead of waiting data, so large
 * messages cannot starve notices and votes.
 */
import { allocateAfter, viewBehind, viewOf, withHeadroom } from "../wire/bytes.ts";
import { malformed } from "../wire/errors.ts";
import { type Frame, HEADER_BYTES, writeHeader } from "../wire/frame.ts";
import type { NodeId } from "../wire/ids.ts";
import { BATCH_BYTES, LINK_WINDOW_BYTES } from "../wire/limits.ts";
import { Queue } from "../wire/queue.ts";
import { natural } from "../wire/validators.ts";

export const Flag = {
  /** Asks the receiver to answer at once. */
  Ping: 1,
  /** The sender has lately heard from the addressee, so both directions work. */
  Hearing: 2,
  /** The sender has declared the receiver dead. */
  Fenced: 4,
  /**
   * Sent on the direct route while traffic is relayed. An `Echo` on that route shows that it works
   * again.
   */
  Probe: 8,
  Echo: 16,
  /** The sender no longer needs the connection that this packet travels on. */
  Idle: 32,
} as const;

export interface Packet {
  flags: number;
  from: NodeId;
  to: NodeId;
  /** The packet's number, from 1. A packet numbered 0 is sent once and may be lost. */
  seq: number;
  /** The sender has every packet up to this one. */
  ack: number;
}

/** The header starts with the packet's length, so packets can be laid end to end on a stream. */
export const PACKET_HEADER_BYTES = 40;

/** Encodes a frame so that, if it is large and has a packet to itself, it is not copied again. */
export function encodeForPacket(frame: Frame): Uint8Array {
  const bytes = allocateAfter(PACKET_HEADER_BYTES, HEADER_BYTES + frame.body.length);
  writeHeader(viewBehind(bytes), bytes.byteOffset, frame);
  bytes.set(frame.body, HEADER_BYTES);
  return bytes;
}

export function encodePacket(packet: Packet, frames: readonly Uint8Array[]): Uint8Array {
  const bytes = withHeadroom(frames, PACKET_HEADER_BYTES);
  const view = viewOf(bytes);
  view.setUint32(0, bytes.length, true);
  view.setUint32(4, packet.flags, true);
  view.setFloat64(8, packet.from, true);
  view.setFloat64(16, packet.to, true);
  view.setFloat64(24, packet.seq, true);
  view.setFloat64(32, packet.ack, true);
  return bytes;
}

export function decodePacket(bytes: Uint8Array): Packet {
  if (bytes.length < PACKET_HEADER_BYTES) throw malformed("a packet's header is cut off");
  const view = viewOf(bytes);
  const packet = {
    flags: view.getUint32(4, true),
    from: view.getFloat64(8, true),
    to: view.getFloat64(16, true),
    seq: view.getFloat64(24, true),
    ack: view.getFloat64(32, true),
  };
  const { from, to, seq, ack } = packet;
  if (natural(from) && natural(to) && natural(seq) && natural(ack)) return packet;
  throw malformed("a packet has an impossible number");
}

interface Batch {
  frames: Uint8Array[];
  bytes: number;
}

/** One node's end of a link. It outlives any connection. */
export class Link {
  /** The number of the last packet that was accepted. */
  received = 0;
  private readonly control = new Queue<Uint8Array>();
  /**
   * The data frames that are not yet in a packet. Flow control (actors/transfers.ts) bounds them.
   */
  private readonly data = new Queue<Uint8Array>();
  private readonly unacked = new Queue<Batch>();
  private unackedBytes = 0;
  private acked = 0;
  /** How many of `unacked` have gone out on the present route. */
  private sent = 0;
  private owedBytes = 0;
  private lastDataSeq = 0;

  /** Whether the other end has everything that was given to this link. */
  get isSettled(): boolean {
    return this.unacked.length + this.data.length + this.control.length === 0;
  }

  /** Whether the other end may still lack a data frame. */
  get hasDataUnderWay(): boolean {
    return this.data.length > 0 || this.lastDataSeq > this.acked;
  }

  get isBackedUp(): boolean {
    return this.data.length > 0 &&
      (this.unackedBytes >= LINK_WINDOW_BYTES || this.data.length > 64);
  }

  get owesAck(): boolean {
    return this.owedBytes > 0;
  }

  /** Whether the other end may soon be waiting for room in its window. */
  get mustAck(): boolean {
    return this.owedBytes >= LINK_WINDOW_BYTES / 8;
  }

  push(frame: Uint8Array, isControl: boolean): void {
    (isControl ? this.control : this.data).push(frame);
  }

  /** Makes the next `transmit` start again with the oldest unacknowledged packet. */
  rewind(): void {
    this.sent = 0;
  }

  /** Returns the acknowledgement to put in an outgoing packet, after which none is owed. */
  takeAck(): number {
    this.owedBytes = 0;
    return this.received;
  }

  /** Calls `send` with every packet that may go out now. */
  transmit(send: (seq: number, frames: Uint8Array[]) => void): void {
    while (this.sent < this.unacked.length || this.nextBatch()) {
      const { frames } = this.unacked.at(this.sent++)!;
      send(this.acked + this.sent, frames);
    }
  }

  /** Frees the packets up to number `ack`. Returns whether there were any. */
  acknowledge(ack: number): boolean {
    if (ack > this.acked + this.unacked.length) throw malformed("an unsent packet is acknowledged");
    if (!(ack > this.acked)) return false;
    for (; this.acked < ack; this.acked++) {
      this.unackedBytes -= this.unacked.shift()!.bytes;
      if (this.sent > 0) this.sent--;
    }
    return true;
  }

  /** Returns whether the packet is the next one, rather than a repeat or one after a gap. */
  accept(seq: number, bytes: number): boolean {
    this.owedBytes += bytes;
    if (seq !== this.received + 1) return false;
    this.received = seq;
    return true;
  }

  private nextBatch(): boolean {
    const batch: Batch = { frames: [], bytes: 0 };
    fill(batch, this.control);
    if (this.unackedBytes < LINK_WINDOW_BYTES && this.data.length > 0) {
      fill(batch, this.data);
      this.lastDataSeq = this.acked + this.unacked.length + 1;
    }
    if (batch.bytes === 0) return false;
    this.unacked.push(batch);
    this.unackedBytes += batch.bytes;
    return true;
  }
}

function fill(batch: Batch, queue: Queue<Uint8Array>): void {
  for (let frame = queue.at(0); frame !== undefined; frame = queue.at(0)) {
    if (batch.bytes > 0 && batch.bytes + frame.length > BATCH_BYTES) return;
    batch.frames.push(queue.shift()!);
    batch.bytes += frame.length;
  }
}
