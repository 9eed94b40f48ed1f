import { Send } from "../../actors/operations.ts";
import { ignore } from "../../collectives/call.ts";
import { encode } from "../../wire/codec.ts";
import { ANY } from "../../wire/ids.ts";
import { checkReceive, checkRequests, checkSend, checkSendrecv } from "../arguments.ts";
import { never, quietly } from "../promises.ts";
import type { CommState } from "../state/comm_state.ts";
import type {
  Message,
  ProbeOptions,
  RecvOptions,
  Request,
  SendOptions,
  SendrecvOptions,
  Status,
} from "./messages.ts";
import { blankMessage, blankStatus, PromisedReceive, RequestedReceive } from "./requests.ts";

const DONE = Promise.resolve();

/** Most sends are complete at once, and never need a promise of their own. */
class RankSend extends Send {
  state!: CommState;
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
    this.deferred.reject(this.state.raised(error));
  }
}

const isRequest = (item: object): boolean => item instanceof RequestedReceive;

/** The calls between two ranks. */
export class PointToPoint {
  /** The caller's number, from 0. */
  readonly rank: number;
  /** How many ranks there are, the dead included. */
  readonly size: number;
  /** @internal */
  declare protected readonly state: CommState;

  /** @internal */
  constructor(state: CommState) {
    this.rank = state.rank;
    this.size = state.size;
    Object.defineProperty(this, "state", { value: state });
  }

  /**
   * Makes all pending and later operations on this raise `RevokedError`, on every rank, so that all
   * of them come to recover. One rank is enough, and it is final.
   */
  revoke(): void {
    this.state.self.io.step?.("revoke");
    this.state.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.state.self.poll();
    return this.state.isRevoked;
  }

  /**
   * The ranks that this rank knows to be dead, in order of discovery. It only grows. On an
   * intercommunicator they are remote ranks.
   */
  getFailed(): number[] {
    return this.state.pollFailed();
  }

  /** Releases this rank's handle. Local. Operations that are under way still finish. */
  free(): void {
    this.state.free();
  }

  /** The same as `free`, for `using`. */
  [Symbol.dispose](): void {
    this.free();
  }

  /**
   * Rejects with the error of a call that had wrong arguments. See `RankState.misuse`.
   * @internal
   */
  misuse(error: unknown): Promise<never> {
    return this.state.self.misuse(error);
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
    return this.#receive("recv", options);
  }

  /** Posts a receive that can be tested, cancelled, and waited for more than once. */
  irecv<T = unknown>(options: RecvOptions<T> = {}): Request<T> {
    checkReceive("irecv", options, this.state.size);
    const request = new RequestedReceive<T>(this.state, options);
    this.state.self.io.step?.("irecv");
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
      const incoming = checkSendrecv(options, this.state.size);
      const { dest, tag, into } = options;
      if (dest !== null) send = this.#prepare(data, dest, tag);
      receive = incoming && new PromisedReceive(this.state, incoming);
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
    if (this.state.self.io.step?.("sendrecv")) return never();
    const sending = send === undefined ? DONE : this.#start(send, options.dest!);
    if (send?.hasFailed) return sending as Promise<never>;
    receive?.start();
    return quietly(this.#both(send, sending, receive));
  }

  /** Waits until a matching message can be received, and leaves it in the queue. */
  probe(options: ProbeOptions = {}): Promise<Status> {
    return this.#receive("probe", options);
  }

  /** The matching message that could be received now, if any. Throws what `probe` would raise. */
  iprobe(options: Omit<ProbeOptions, "signal"> = {}): Status | undefined {
    checkReceive("iprobe", options, this.state.size);
    const { state } = this;
    // It is never posted. It only asks what a receive would be told.
    const receive = new PromisedReceive(state, options);
    const { context, source, tag } = receive;
    state.self.poll();
    const closed = state.blockingError();
    if (closed !== undefined) throw closed;
    if (state.blanks.has(options.source ?? ANY)) return blankStatus(options.source!, options.tag);
    const found = state.actor.mailbox.peek(context, source, tag);
    if (found) return { source: state.rankOf(found.source), tag: found.tag, bytes: found.size };
    const blocker = source === ANY ? state.wildcardError(false) : state.peerObstacle(receive);
    if (blocker !== undefined) throw state.raised(blocker);
    return undefined;
  }

  /**
   * The first request to complete, with its position. If one of several fails, the error has its
   * `index`. The others stay as they are.
   */
  waitAny<T>(requests: readonly Request<T>[]): Promise<Message<T> & { index: number }> {
    return this.state.self.checked(() => {
      checkRequests("waitAny", requests, isRequest);
      const first = RequestedReceive.any([...requests] as RequestedReceive<T>[]);
      return first.then(([message, index]) => ({ ...message, index }));
    });
  }

  /** The messages of all the requests, in their order. Raises as soon as one does. */
  waitAll<T>(requests: readonly Request<T>[]): Promise<Message<T>[]> {
    return this.state.self.checked(() => {
      checkRequests("waitAll", requests, isRequest);
      return Promise.all(requests.map((request) => request.wait()));
    });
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
      if (!send!.hasFailed) this.state.actor.mailbox.detach(send!);
      else if (receive !== undefined && !this.state.actor.mailbox.unpost(receive)) {
        const received = await receive.promise.catch(ignore);
        if (received) Object.assign(error as Error, { received });
      }
      throw error;
    }
  }

  #receive<R>(call: "recv" | "probe", options: RecvOptions): Promise<R> {
    try {
      checkReceive(call, options, this.state.size);
    } catch (error) {
      return this.misuse(error);
    }
    const receive = new PromisedReceive<R>(this.state, options);
    receive.peeks = call === "probe";
    if (this.state.self.io.step?.(call)) return never();
    receive.start();
    return receive.promise;
  }

  #send(data: unknown, options: SendOptions, synchronous: boolean): Promise<void> {
    let send: RankSend;
    try {
      checkSend(options, this.state.size);
      send = this.#prepare(data, options.dest, options.tag);
    } catch (error) {
      return this.misuse(error);
    }
    send.synchronous = synchronous;
    if (this.state.self.io.step?.("send")) return never();
    return this.#start(send, options.dest);
  }

  #prepare(data: unknown, dest: number, tag = 0): RankSend {
    const { state } = this;
    const send = new RankSend(state.context, state.actorOf(dest), tag, encode(data));
    send.state = state;
    return send;
  }

  #start(send: RankSend, dest: number): Promise<void> {
    const { state } = this;
    const { endpoint, mailbox } = state.actor;
    // A rank that only sends must still get its credit back, and hear of failures.
    endpoint.poll();
    const blocker = state.blockingError();
    if (blocker !== undefined) send.reject(blocker);
    else if (state.isBlank(dest) || mailbox.send(send)) return DONE;
    endpoint.expect();
    return send.deferred.promise;
  }
}
