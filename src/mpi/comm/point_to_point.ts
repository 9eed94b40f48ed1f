import { Receive, Send } from "../../actors/operations.ts";
import { ignore } from "../../collectives/call.ts";
import { encode } from "../../wire/codec.ts";
import { ANY } from "../../wire/ids.ts";
import {
  checkRequests,
  checkTag,
  PROBE_KEYS,
  RECV_KEYS,
  SEND_KEYS,
  SENDRECV_KEYS,
} from "../arguments.ts";
import { checkKeys } from "../options.ts";
import { never, quietly } from "../promises.ts";
import type { CommState } from "../state/comm_state.ts";
import {
  blankMessage,
  blankStatus,
  type Message,
  type ProbeOptions,
  PromisedReceive,
  type RecvOptions,
  type Request,
  RequestedReceive,
  type Status,
} from "./requests.ts";

/** Where a message goes. */
export interface SendOptions {
  dest: number;
  /** From 0 to 2³¹ − 1. Default 0. */
  tag?: number;
}

/** Both halves of an exchange. */
export interface SendrecvOptions<T = unknown> extends Omit<RecvOptions<T>, "source" | "tag"> {
  /** Null sends nothing, as at the edge of a grid. */
  dest: number | null;
  /** Default: any rank. Null receives nothing, and resolves like a receive from a blank. */
  source?: number | null;
  /** The tag of the outgoing message (default 0) and, unless `recvTag` is given, the incoming. */
  tag?: number;
  recvTag?: number;
}

const DONE = Promise.resolve();

/** Most sends are complete at once, and never need a promise of their own. */
class RankSend extends Send {
  channel!: CommState;
  hasFailed = false;
  private result: PromiseWithResolvers<void> | undefined = undefined;

  get deferred(): PromiseWithResolvers<void> {
    return this.result ??= Promise.withResolvers();
  }

  resolve(): void {
    this.deferred.resolve();
  }

  reject(error: unknown): void {
    this.hasFailed = true;
    quietly(this.deferred.promise);
    this.deferred.reject(this.channel.raised(error));
  }
}

/** Asks what a receive would be told, without being posted. */
class Trial extends Receive {
  resolve(): void {}
  reject(): void {}
}

const isRequest = <T>(item: unknown): item is RequestedReceive<T> =>
  item instanceof RequestedReceive;

/** The calls between two ranks. */
export class PointToPoint {
  /** The caller's number, from 0. */
  readonly rank: number;
  /** How many ranks there are, the dead included. */
  readonly size: number;
  /** @internal */
  declare protected readonly channel: CommState;

  /** @internal */
  constructor(channel: CommState) {
    this.rank = channel.rank;
    this.size = channel.size;
    Object.defineProperty(this, "channel", { value: channel });
  }

  /**
   * Makes all pending and later operations on this raise `RevokedError`, on every rank, so that all
   * of them come to recover. One rank is enough, and it is final.
   */
  revoke(): void {
    this.channel.self.host.step?.("revoke");
    this.channel.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.channel.self.poll();
    return this.channel.isRevoked;
  }

  /**
   * The ranks that this rank knows to be dead, in order of discovery. It only grows. On an
   * intercommunicator they are remote ranks.
   */
  getFailed(): number[] {
    return this.channel.pollFailed();
  }

  /**
   * Rejects with the error of a call that had wrong arguments. See `RankState.misuse`.
   * @internal
   */
  misuse(error: unknown): Promise<never> {
    return this.channel.self.misuse(error);
  }

  /**
   * Sends a typed array or any structured-cloneable value. Resolves once `data` may be changed,
   * which for a large message is only after a receive has matched it.
   *
   * ```ts
   * await world.send({ step: 1 }, { dest: 1, tag: 7 });
   * ```
   */
  send(data: unknown, options: SendOptions): Promise<void> {
    return this.#send(data, options, false);
  }

  /** Like `send`, but resolves only once a receive has matched the message. */
  ssend(data: unknown, options: SendOptions): Promise<void> {
    return this.#send(data, options, true);
  }

  /**
   * Receives the oldest message that matches. A `source` or `tag` left out is a wildcard.
   *
   * ```ts
   * const { data, source } = await world.recv<number>({ tag: 7 });
   * ```
   */
  recv<T = unknown>(options: RecvOptions<T> = {}): Promise<Message<T>> {
    return this.#receive("recv", options, RECV_KEYS);
  }

  /** Posts a receive that can be tested, cancelled, and waited for more than once. */
  irecv<T = unknown>(options: RecvOptions<T> = {}): Request<T> {
    checkKeys("irecv", options, RECV_KEYS);
    const request = new RequestedReceive<T>(this.channel, options);
    this.channel.self.host.step?.("irecv");
    request.start();
    return request;
  }

  /**
   * Sends and receives at once, so that neighbours can exchange without deadlock. If only the send
   * fails, a message that had already matched is in the error's `received`.
   */
  sendrecv<T = unknown>(data: unknown, options: SendrecvOptions<T>): Promise<Message<T>> {
    let send: RankSend | undefined;
    let receive: PromisedReceive<Message<T>> | undefined;
    try {
      checkKeys("sendrecv", options, SENDRECV_KEYS);
      const { dest, source, tag, recvTag = tag, into, signal } = options;
      if (dest !== null) send = this.#prepare(data, dest, tag);
      if (source !== null) {
        receive = new PromisedReceive(this.channel, { source, tag: recvTag, into, signal });
      }
      // The incoming message may land before the outgoing one has left.
      if (send && into !== undefined && into.buffer === send.payload.bytes.buffer) {
        const { bytes } = send.payload;
        const overlaps = into.byteOffset < bytes.byteOffset + bytes.length &&
          bytes.byteOffset < into.byteOffset + into.byteLength;
        if (overlaps) send.payload.bytes = new Uint8Array(bytes);
      }
    } catch (error) {
      return this.misuse(error);
    }
    if (this.channel.self.host.step?.("sendrecv")) return never();
    const sending = send === undefined ? DONE : this.#start(send, options.dest!);
    if (send?.hasFailed) return sending as Promise<never>;
    receive?.start();
    return quietly(this.#both(send, sending, receive));
  }

  /** Waits until a matching message can be received, and leaves it in the queue. */
  probe(options: ProbeOptions = {}): Promise<Status> {
    return this.#receive("probe", options, PROBE_KEYS);
  }

  /** The matching message that could be received now, if any. Throws what `probe` would raise. */
  iprobe(options: Omit<ProbeOptions, "signal"> = {}): Status | undefined {
    checkKeys("iprobe", options, PROBE_KEYS);
    const { channel } = this;
    const { context, source, tag } = new PromisedReceive(channel, options);
    channel.self.poll();
    const closed = channel.blockingError();
    if (closed !== undefined) throw closed;
    if (channel.blanks.has(options.source ?? ANY)) return blankStatus(options.source!, options.tag);
    const found = channel.actor.mailbox.peek(context, source, tag);
    if (found) return { source: channel.rankOf(found.source), tag: found.tag, bytes: found.size };
    const obstacle = source === ANY
      ? channel.wildcardObstacle(false)
      : channel.peerObstacle(new Trial(context, source, tag));
    if (obstacle !== undefined) throw channel.raised(obstacle);
    return undefined;
  }

  /**
   * The first request to complete, with its position. If one of several fails, the error has its
   * `index`. The others stay as they are.
   */
  waitAny<T>(requests: readonly Request<T>[]): Promise<Message<T> & { index: number }> {
    return this.channel.self.checked(() =>
      RequestedReceive.any(checkRequests("waitAny", requests, isRequest<T>)).then((
        { index, message },
      ) => ({ ...message, index }))
    );
  }

  /** The messages of all the requests, in their order. Raises as soon as one does. */
  waitAll<T>(requests: readonly Request<T>[]): Promise<Message<T>[]> {
    return this.channel.self.checked(() =>
      Promise.all(checkRequests("waitAll", requests, isRequest<T>).map((request) => request.wait()))
    );
  }

  /** Raises as soon as either half does, and loses neither message. */
  async #both<T>(
    send: RankSend | undefined,
    sending: Promise<void>,
    receive: PromisedReceive<Message<T>> | undefined,
  ): Promise<Message<T>> {
    if (sending === DONE) return receive === undefined ? blankMessage(-1) : await receive.promise;
    try {
      return (await Promise.all([sending, receive?.promise]))[1] ?? blankMessage(-1);
    } catch (error) {
      // A send that is still on offer stays so, but no longer from the caller's buffer.
      if (!send!.hasFailed) this.channel.actor.mailbox.detach(send!);
      else if (receive !== undefined && !this.channel.actor.mailbox.unpost(receive)) {
        await receive.promise.then(
          (received) => Object.assign(error as Error, { received }),
          ignore,
        );
      }
      throw error;
    }
  }

  #receive<R>(call: "recv" | "probe", options: RecvOptions, keys: string[]): Promise<R> {
    let receive: PromisedReceive<R>;
    try {
      checkKeys(call, options, keys);
      receive = new PromisedReceive(this.channel, options);
    } catch (error) {
      return this.misuse(error);
    }
    receive.peeks = call === "probe";
    if (this.channel.self.host.step?.(call)) return never();
    receive.start();
    return receive.promise;
  }

  #send(data: unknown, options: SendOptions, synchronous: boolean): Promise<void> {
    let send: RankSend;
    try {
      checkKeys("send", options, SEND_KEYS);
      send = this.#prepare(data, options.dest, options.tag);
    } catch (error) {
      return this.misuse(error);
    }
    send.synchronous = synchronous;
    if (this.channel.self.host.step?.("send")) return never();
    return this.#start(send, options.dest);
  }

  #prepare(data: unknown, dest: number, tag?: number): RankSend {
    const { channel } = this;
    const actor = channel.actorOf(channel.checkRank("send to", dest));
    const send = new RankSend(channel.context, actor, checkTag(tag), encode(data));
    send.channel = channel;
    return send;
  }

  #start(send: RankSend, dest: number): Promise<void> {
    const { channel } = this;
    const { endpoint: port, mailbox } = channel.actor;
    // A rank that only sends must still get its credit back, and hear of failures.
    port.poll();
    const obstacle = channel.blockingError();
    if (obstacle !== undefined) send.reject(obstacle);
    else if ((channel.blanks.size > 0 && channel.blanks.has(dest)) || mailbox.send(send)) {
      return DONE;
    }
    port.expect();
    return send.deferred.promise;
  }
}
