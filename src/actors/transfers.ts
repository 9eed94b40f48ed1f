/**
 * Moves payloads between two actors, so that a fast sender cannot fill a slow receiver's memory.
 *
 * A small message is *eager*: it goes at once, and uses up credit that the receiver returns when
 * the message leaves its queue. Any other message goes by *rendezvous*:
 *
 * 1. The sender sends an `Offer`, which holds only the envelope.
 * 2. The receiver answers `Accept` once a receive has matched the offer.
 * 3. The sender streams the payload in `Chunk`s, with a bounded number of bytes in flight.
 * 4. A synchronous send ends only once the receiver has confirmed the last chunk, so the message
 *    arrives even if its sender dies at that very moment.
 *
 * A sender that has no credit left makes an offer instead of waiting. So envelopes always leave in
 * the order of the sends, and unmatched messages never block one that the receiver is waiting for.
 */
import type { Endpoint } from "../transport/endpoint.ts";
import { malformed, NoQuorumError } from "../wire/errors.ts";
import { type Frame, Kind, newFrame } from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";
import {
  BULK_WINDOW_BYTES,
  CHUNK_BYTES,
  CREDIT_STEP_BYTES,
  EAGER_BYTES,
  ENVELOPE_BYTES,
} from "../wire/limits.ts";
import { Queue } from "../wire/queue.ts";
import {
  type Envelope,
  finish,
  finishInPlace,
  inPlaceTarget,
  type Operation,
  type Receive,
  Send,
} from "./operations.ts";

interface Outgoing {
  send: Send;
  offset: number;
  /** Whether the last chunk has been given to the endpoint. */
  isStreamed?: boolean;
  /** A frame that waits in the endpoint's queue, and whose body is still a view of the payload. */
  queued?: Frame;
}

interface Incoming {
  receive: Receive;
  bytes: Uint8Array;
  inPlace: boolean;
}

/** The transfers and the credit between this actor and one peer, in both directions. */
export class Transfers {
  private eagerBytes = 0;
  private bulkBytes = 0;
  private owedEagerBytes = 0;
  private owedBulkBytes = 0;
  private lastId = 0;
  private streaming = false;
  private readonly outgoing = new Map<number, Outgoing>();
  private readonly incoming = new Map<number, Incoming>();
  private readonly accepted = new Queue<number>();

  constructor(
    private readonly self: ActorId,
    readonly peer: ActorId,
    private readonly budgetBytes: number,
    private readonly endpoint: Pick<Endpoint, "send" | "plain">,
    /** Called just before an operation is resolved or rejected here. */
    private readonly onFinished: (operation: Operation) => void,
  ) {}

  /** Returns true if the send is already complete. Its `resolve` is then never called. */
  send(send: Send): boolean {
    const { format, bytes } = send.payload;

    const eager = !send.synchronous && this.hasCreditFor(bytes.length) &&
      (bytes.length <= EAGER_BYTES || this.peer === this.self);
    const frame = newFrame(eager ? Kind.Eager : Kind.Offer, this.self, this.peer);
    frame.format = format;
    frame.context = send.context;
    frame.tag = send.tag;
    frame.size = bytes.length;
    frame.stamp = send.stamp;
    frame.note = send.note;
    const id = send.id = this.lastId = this.lastId % 0x7fffffff + 1;
    if (eager) {
      this.useCredit(bytes.length);
      frame.body = bytes;
      if (this.endpoint.send(frame, () => this.complete(id))) return true;
      this.outgoing.set(id, { send, offset: bytes.length, queued: frame });
    } else {
      frame.id = id;
      this.outgoing.set(id, { send, offset: 0 });
      this.endpoint.send(frame);
    }
    return false;
  }

  hasCreditFor(bytes: number): boolean {
    return this.eagerBytes + bytes + ENVELOPE_BYTES <= this.budgetBytes;
  }

  useCredit(bytes: number): void {
    this.eagerBytes += bytes + ENVELOPE_BYTES;
  }

  /** Fetches the payload of an offer. */
  accept(receive: Receive, envelope: Envelope): void {
    const target = inPlaceTarget(receive, envelope);
    const bytes = (target && this.endpoint.plain?.(target)) ?? target ??
      new Uint8Array(envelope.size);
    this.incoming.set(envelope.id, { receive, bytes, inPlace: target !== undefined });
    this.signal(Kind.Accept, envelope.id);
  }

  /**
   * Drops a message that nobody will receive. An eager message's credit goes back to the sender,
   * and an offer is answered with `Decline` if `declines` is set.
   */
  discard(envelope: Envelope, declines: boolean): void {
    if (envelope.id === 0) this.consumed(envelope);
    else if (declines) this.signal(Kind.Decline, envelope.id);
  }

  /** Notes that an eager message has left the queue, so that its credit goes back to the sender. */
  consumed(envelope: Pick<Envelope, "size">): void {
    this.owedEagerBytes += envelope.size + ENVELOPE_BYTES;
    if (this.owedEagerBytes >= CREDIT_STEP_BYTES) this.returnCredit();
  }

  /** Forgets an operation that has failed, and stops using its buffer. */
  cancel(operation: Operation): void {
    if (!(operation instanceof Send)) return void this.incoming.delete(operation.envelope!.id);
    const outgoing = this.outgoing.get(operation.id);
    this.outgoing.delete(operation.id);
    if (outgoing?.queued) outgoing.queued.body = new Uint8Array(outgoing.queued.body);
  }

  detach(send: Send): void {
    send.payload.bytes = new Uint8Array(send.payload.bytes);
    const queued = this.outgoing.get(send.id)?.queued;
    if (queued) queued.body = new Uint8Array(queued.body);
  }

  /** Tells the receiver not to wait for a cancelled send. */
  withdraw(send: Send): void {
    this.signal(Kind.Withdraw, send.id, send.context);
  }

  receive(frame: Frame): void {
    switch (frame.kind) {
      case Kind.Accept:
        this.accepted.push(frame.id);
        return this.stream();
      case Kind.Decline:
        return this.complete(frame.id);
      case Kind.Credit:
        this.eagerBytes -= frame.size;
        this.bulkBytes -= frame.note;
        return this.stream();
      case Kind.Chunk:
        return this.takeChunk(frame);
      case Kind.Withdraw:
        return this.fail(frame.id, new NoQuorumError());
    }
  }

  private fail(id: number, error: Error): void {
    const incoming = this.incoming.get(id);
    if (incoming === undefined) return;
    this.incoming.delete(id);
    this.onFinished(incoming.receive);
    incoming.receive.reject(error);
  }

  private takeChunk(frame: Frame): void {
    if (frame.note === 1) this.signal(Kind.Decline, frame.id);
    const incoming = this.incoming.get(frame.id);
    if (incoming !== undefined) {
      const { receive, bytes, inPlace } = incoming;
      const envelope = receive.envelope!;
      const end = frame.size + frame.body.length;
      if (!(frame.size >= 0 && end <= envelope.size)) {
        return this.fail(frame.id, malformed("a chunk lies outside its message"));
      }
      bytes.set(frame.body, frame.size);
      if (end === envelope.size) {
        this.incoming.delete(frame.id);
        this.onFinished(receive);
        if (inPlace) finishInPlace(receive, envelope);
        else finish(receive, envelope, bytes, true);
      }
    }
    this.owedBulkBytes += frame.body.length;
    if (this.owedBulkBytes >= BULK_WINDOW_BYTES / 4) this.returnCredit();
  }

  private stream(): void {
    if (this.streaming) return;
    this.streaming = true;
    while (this.accepted.length > 0 && this.bulkBytes < BULK_WINDOW_BYTES) {
      const id = this.accepted.at(0)!;
      const outgoing = this.outgoing.get(id);
      if (outgoing === undefined || outgoing.isStreamed) {
        this.accepted.shift();
        continue;
      }
      const { payload } = outgoing.send;
      const bytes = this.endpoint.plain?.(payload.bytes) ?? payload.bytes;
      const frame = newFrame(Kind.Chunk, this.self, this.peer);
      frame.id = id;
      frame.size = outgoing.offset;
      frame.body = bytes.subarray(outgoing.offset, outgoing.offset += CHUNK_BYTES);
      this.bulkBytes += frame.body.length;
      const isLast = outgoing.isStreamed = outgoing.offset >= bytes.length;
      frame.note = Number(isLast && outgoing.send.synchronous);
      const completes = isLast && frame.note === 0;
      const written = (): void => {
        outgoing.queued = undefined;
        if (completes) this.complete(id);
        this.streaming = false;
        this.stream();
      };
      if (!this.endpoint.send(frame, written)) return void (outgoing.queued = frame);
      if (completes) this.complete(id);
    }
    this.streaming = false;
  }

  private complete(id: number): void {
    const outgoing = this.outgoing.get(id);
    if (outgoing === undefined) return;
    this.outgoing.delete(id);
    this.onFinished(outgoing.send);
    outgoing.send.resolve();
  }

  private returnCredit(): void {
    const frame = newFrame(Kind.Credit, this.self, this.peer);
    frame.size = this.owedEagerBytes;
    frame.note = this.owedBulkBytes;
    this.owedEagerBytes = this.owedBulkBytes = 0;
    this.endpoint.send(frame);
  }

  private signal(kind: number, id: number, context = 0): void {
    const frame = newFrame(kind, this.self, this.peer);
    frame.id = id;
    frame.context = context;
    this.endpoint.send(frame);
  }
}
