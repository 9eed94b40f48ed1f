/**
 * Messages between two of Skein's commands: a supervisor and an agent, two supervisors, or the hosts
 * and clients of a cluster. Nodes have links instead.
 *
 * It guarantees that messages arrive once and in order until it closes. A message is cut into
 * numbered pieces, which are kept until the other end has counted them. So only a window of them is
 * under way, a heartbeat never waits behind much data, and a new connection can take over from one
 * that has broken.
 */
import { otherVersion } from "../../transport/invite.ts";
import { concat } from "../../wire/bytes.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { setDeadline, Silence } from "../../wire/deadline.ts";
import {
  CHANNEL_PIECE_BYTES,
  CHANNEL_QUEUE_BYTES,
  CHANNEL_WINDOW_PIECES,
  DEFAULT_FAILURE_TIMEOUT_MS,
  heartbeatMs,
  MAX_MESSAGE_BYTES,
  PROTOCOL_VERSION,
} from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";

/** A connection that carries a channel's records, whole and in order. */
export interface Carrier {
  write(record: Uint8Array): void;
  /** Ends the connection, after what has been written. */
  close(): void;
}

/** With an `id`, the channel may go on over another connection, whose greeting `isResumed`. */
export interface Resumption {
  id?: string;
  isResumed?: boolean;
}

type Piece = { type: "piece"; number: number; bytes: Uint8Array; isLast: boolean };

type ChannelRecord =
  /** Comes first. Every release reads these two fields, and so can name a difference in version. */
  | { type: "greeting"; version: number; timeoutMs?: number } & Resumption
  | Piece
  | { type: "beat"; received: number }
  | { type: "bye" };

export class Channel<In, Out> {
  onMessage: (message: In) => void = () => {};
  /** Called when the other end has caught up, after `send` has returned false. */
  onDrain: () => void = () => {};
  /** Asked at each heartbeat. If it is true, the other end is given up. */
  isLost: (silentMs: number) => boolean = () => false;
  /** Resolves, with the reason, when nothing more will come. */
  readonly closed: Promise<string>;
  isOpen = true;
  /** Missing while the connection is broken. */
  carrier: Carrier | undefined;
  private readonly ending = Promise.withResolvers<string>();
  private silence: Silence;
  private stopAwaiting: (() => void) | undefined;
  /** The pieces that the other end has not counted, their size, and how many have been written. */
  private readonly unconfirmed = new Queue<Piece>();
  private unconfirmedBytes = 0;
  private written = 0;
  private sent = 0;
  private received = 0;
  private parts: Uint8Array[] = [];

  /** Without a failure timeout of its own, this end takes the other's. */
  constructor(public timeoutMs?: number) {
    this.closed = this.ending.promise;
    this.silence = this.startBeating();
  }

  /** Whether the other end is behind, so that whatever can wait should. */
  get isBehind(): boolean {
    return this.written < this.unconfirmed.length;
  }

  /** Returns false if the channel `isBehind` now. */
  send(message: Out): boolean {
    if (this.unconfirmedBytes > CHANNEL_QUEUE_BYTES) this.close("it takes nothing in");
    if (!this.isOpen) return true;
    const whole = toBytes(message);
    for (let at = 0; at < whole.length; at += CHANNEL_PIECE_BYTES) {
      const bytes = whole.subarray(at, at + CHANNEL_PIECE_BYTES);
      const isLast = at + bytes.length === whole.length;
      this.unconfirmed.push({ type: "piece", number: this.sent++, bytes, isLast });
    }
    this.unconfirmedBytes += whole.length;
    this.writePieces(CHANNEL_WINDOW_PIECES);
    return !this.isBehind;
  }

  /** Uses this connection from now on, and sends again what may have been lost with the last. */
  attach(carrier: Carrier, resumption: Resumption = {}): void {
    const former = this.carrier;
    this.carrier = carrier;
    this.stopAwaiting?.();
    former?.close();
    const { timeoutMs } = this;
    this.write({ type: "greeting", version: PROTOCOL_VERSION, timeoutMs, ...resumption });
    this.written = 0;
    this.writePieces(CHANNEL_WINDOW_PIECES);
  }

  /** The connection has broken. Unless `attach` brings another within `ms`, the channel closes. */
  awaitCarrier(ms: number, reason: string): void {
    this.carrier = undefined;
    this.stopAwaiting = setDeadline(() => this.close(reason), ms);
  }

  /** Takes a record that the connection has brought. */
  receive(bytes: Uint8Array): void {
    if (!this.isOpen) return;
    this.silence.heard();
    let whole: { message: In } | undefined;
    try {
      whole = this.take(fromBytes(bytes) as ChannelRecord);
    } catch {
      this.close("it sent malformed data");
    }
    if (whole !== undefined) this.onMessage(whole.message);
  }

  close(reason: string): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.silence.stop();
    this.stopAwaiting?.();
    if (this.unconfirmedBytes <= CHANNEL_QUEUE_BYTES) this.writePieces(Infinity);
    this.write({ type: "bye" });
    this.carrier?.close();
    this.ending.resolve(reason);
  }

  /** Returns the message that the record completes, if any. */
  private take(record: ChannelRecord): { message: In } | undefined {
    if (record.type === "greeting") this.greeted(record.version, record.timeoutMs);
    else if (record.type === "beat") this.confirm(record.received);
    else if (record.type === "bye") this.close("its connection closed");
    else if (record.number === this.received) {
      if (++this.received % (CHANNEL_WINDOW_PIECES / 2) === 0) this.beat();
      if (this.parts.push(new Uint8Array(record.bytes)) * CHANNEL_PIECE_BYTES > MAX_MESSAGE_BYTES) {
        this.close("it sent too much");
      } else if (record.isLast) return { message: fromBytes(concat(this.parts.splice(0))) as In };
    }
  }

  private greeted(version: number, theirTimeoutMs: number | undefined): void {
    if (version !== PROTOCOL_VERSION) return this.close(otherVersion(version).message);
    this.timeoutMs ??= theirTimeoutMs;
    this.silence.stop();
    this.silence = this.startBeating(theirTimeoutMs);
    this.beat();
  }

  /** Beats come often enough for the end that has the shorter timeout. */
  private startBeating(theirTimeoutMs = Infinity): Silence {
    const timeoutMs = Math.min(this.timeoutMs ?? DEFAULT_FAILURE_TIMEOUT_MS, theirTimeoutMs);
    return new Silence(heartbeatMs(timeoutMs), (silentMs) => {
      if (this.isLost(silentMs)) this.close("it fell silent");
      else this.beat();
    });
  }

  private beat(): void {
    this.write({ type: "beat", received: this.received });
  }

  private confirm(received: number): void {
    const wasBehind = this.isBehind;
    while ((this.unconfirmed.at(0)?.number ?? Infinity) < received) {
      this.unconfirmedBytes -= this.unconfirmed.shift()!.bytes.length;
      this.written = Math.max(0, this.written - 1);
    }
    this.writePieces(CHANNEL_WINDOW_PIECES);
    if (wasBehind && !this.isBehind) this.onDrain();
  }

  private writePieces(window: number): void {
    while (this.written < Math.min(window, this.unconfirmed.length)) {
      this.write(this.unconfirmed.at(this.written++)!);
    }
  }

  private write(record: ChannelRecord): void {
    this.carrier?.write(toBytes(record));
  }
}
