import { Send } from "../../actors/operations.ts";
import { ignore } from "../../collectives/call.ts";
import { encode } from "../../wire/codec.ts";
import { ANY } from "../../wire/ids.ts";
import { checkReceive, checkRequests, checkSend, checkSendrecv } from "../arguments.ts";
import { DONE, never, quietly } from "../promises.ts";
import type { CommState } from "../state/comm_state.ts";
import { receiveAtOnce, sendAtOnce } from "./at_once.ts";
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
import { packStrided } from "./strided.ts";

/** A send in the mailbox. Most complete at once, so the promise is made only when it is needed. */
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

/**
 * The calls between two ranks: the base that communicators and intercommunicators share.
 *
 * A call that returns a promise reports every error by rejecting. Beside the errors that it lists,
 * a call that communicates can raise `RevokedError` after a revoke, the code `FREED` after `free`,
 * `RankExitedError` if the peer has returned, and `NoQuorumError` or `ExpelledError` in a network
 * partition.
 */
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
   * Makes all pending and later operations on this communicator raise `RevokedError` on every rank,
   * so that all ranks enter their recovery code. One rank's call is enough, and it cannot be
   * undone. `agree`, `shrink` and `rebuild` still work.
   */
  revoke(): void {
    this.state.caller.io.step?.("revoke");
    this.state.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.state.caller.poll();
    return this.state.isRevoked;
  }

  /**
   * The ranks that this rank knows to be dead, in order of discovery. The list only grows. On an
   * intercommunicator they are ranks of the remote group.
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
    return this.state.caller.misuse(error);
  }

  /**
   * Sends a typed array or any structured-cloneable value. Resolves once `data` may be changed,
   * which for a large message is only after a receive has matched it.
   *
   * ```ts
   * await world.send({ step: 1 }, { dest: 1, tag: 7 });
   * ```
   *
   * @param options The destination rank, the tag, and which `strided` blocks of `data` to send.
   * @throws {ProcFailedError} If the destination is dead.
   * @throws {TypeError | RangeError} If the rank or the tag is invalid, or `data` cannot be cloned.
   */
  send(data: unknown, options: SendOptions): Promise<void> {
    return this.#send(data, options, false);
  }

  /**
   * Like `send`, but resolves only once a receive has matched the message and all of it has arrived.
   *
   * @throws As `send`.
   */
  ssend(data: unknown, options: SendOptions): Promise<void> {
    return this.#send(data, options, true);
  }

  /**
   * Receives the oldest message that matches. A `source` or `tag` left out is a wildcard.
   *
   * ```ts
   * const { data, source } = await world.recv<number>({ tag: 7 });
   * ```
   *
   * @param options Which message to match, an array to receive `into` with its `strided` blocks, and
   *   an abort `signal`.
   * @throws {ProcFailedError} If the source is dead. With a wildcard source, if any death has not
   *   been acknowledged with `ackFailed`.
   * @throws {TruncatedError} If the message is longer than `into`. The error's `data` has it.
   * @throws {TypeError | RangeError} If an option is invalid, or `into` is of another type than the
   *   message.
   */
  recv<T = unknown>(options: RecvOptions<T> = {}): Promise<Message<T>> {
    return this.#receive("recv", options);
  }

  /**
   * Posts a receive that can be tested, cancelled, and waited for more than once.
   *
   * @param options As for `recv`.
   * @throws {TypeError | RangeError} At the call, if an option is invalid.
   */
  irecv<T = unknown>(options: RecvOptions<T> = {}): Request<T> {
    checkReceive("irecv", options, this.state.size);
    const request = new RequestedReceive<T>(this.state, options);
    this.state.caller.io.step?.("irecv");
    request.start();
    return request;
  }

  /**
   * Sends and receives at once, so that neighbours can exchange without deadlock. If only the send
   * fails, a message that had already matched is in the error's `received`.
   *
   * @param options The options of both halves. `into` may be `data` itself.
   * @throws As `send` and `recv`.
   */
  sendrecv<T = unknown>(data: unknown, options: SendrecvOptions<T>): Promise<Message<T>> {
    let send: RankSend | undefined;
    let receive: PromisedReceive<Message<T>> | undefined;
    try {
      const incoming = checkSendrecv(options, this.state.size);
      const { dest, into } = options;
      const isSent = dest !== null && this.#sendAtOnce(data, options);
      const message = isSent && incoming && receiveAtOnce<T>(this.state, incoming);
      if (message) return Promise.resolve(message);
      if (isSent && !incoming) return Promise.resolve(blankMessage(-1));
      if (dest !== null && !isSent) send = this.#prepare(data, options);
      receive = incoming && new PromisedReceive(this.state, incoming);
      // The incoming message may overwrite `into` before the outgoing one has left, so an
      // overlapping payload is copied.
      if (send && into !== undefined && into.buffer === send.payload.bytes.buffer) {
        const { bytes } = send.payload;
        const overlaps = into.byteOffset < bytes.byteOffset + bytes.length &&
          bytes.byteOffset < into.byteOffset + into.byteLength;
        if (overlaps) send.payload.bytes = new Uint8Array(bytes);
      }
    } catch (error) {
      return this.misuse(error);
    }
    if (this.state.caller.io.step?.("sendrecv")) return never();
    if (send === undefined && receive === undefined) {
      return quietly(this.#nothing().then(() => blankMessage<T>(-1)));
    }
    const sending = send === undefined ? DONE : this.#start(send, options.dest!);
    if (send?.hasFailed) return sending as Promise<never>;
    receive?.start();
    return quietly(this.#both(send, sending, receive));
  }

  /**
   * Waits until a matching message can be received, and leaves it in the queue.
   *
   * @param options Which message to match, and an abort `signal`.
   * @throws As `recv`.
   */
  probe(options: ProbeOptions = {}): Promise<Status> {
    return this.#receive("probe", options);
  }

  /**
   * The status of a matching message that could be received now, or undefined.
   *
   * @param options Which message to match.
   * @throws What `probe` would reject with.
   */
  iprobe(options: Omit<ProbeOptions, "signal"> = {}): Status | undefined {
    checkReceive("iprobe", options, this.state.size);
    const { state } = this;
    // This receive is never posted. It serves to find the message or error that a real one would
    // get.
    const receive = new PromisedReceive(state, options);
    const { context, source, tag } = receive;
    state.caller.poll();
    const closed = state.blockingError();
    if (closed !== undefined) throw closed;
    if (options.source === null) return blankStatus(-1);
    if (state.blanks.has(options.source ?? ANY)) return blankStatus(options.source!, options.tag);
    const found = state.actor.mailbox.peek(context, source, tag);
    if (found) return { source: state.rankOf(found.source), tag: found.tag, bytes: found.size };
    const blocker = source === ANY ? state.wildcardError(false) : state.peerError(receive);
    if (blocker !== undefined) throw state.raised(blocker);
    return undefined;
  }

  /**
   * Resolves to the message of the first request to complete, with that request's `index`. The
   * other requests stay posted. A request whose message or error `waitAny` or `waitSome` has given
   * is passed over, so a loop can pass the same list each time.
   *
   * @param requests At least one request from `irecv`.
   * @throws As `Request.wait`. If there are several requests, the error has an `index` too.
   * @throws {RangeError} If every request has been given.
   */
  waitAny<T>(requests: readonly Request<T>[]): Promise<Message<T> & { index: number }> {
    return this.state.caller.checked(() => {
      checkRequests("waitAny", requests, isRequest);
      const list = [...requests] as RequestedReceive<T>[];
      return RequestedReceive.give("waitAny", list).then(([first]) => first);
    });
  }

  /**
   * Waits as `waitAny` does, and resolves to the messages of all the requests that have one by
   * then, each with its `index`, in their order. The other requests stay posted.
   *
   * @param requests At least one request from `irecv`.
   * @throws As `waitAny`, if a request fails while none has a message.
   */
  waitSome<T>(requests: readonly Request<T>[]): Promise<(Message<T> & { index: number })[]> {
    return this.state.caller.checked(() => {
      checkRequests("waitSome", requests, isRequest);
      const list = [...requests] as RequestedReceive<T>[];
      this.state.caller.poll();
      return RequestedReceive.give("waitSome", list);
    });
  }

  /**
   * Resolves to the messages of all the requests, in their order.
   *
   * @param requests Requests from `irecv`.
   * @throws As `Request.wait`, as soon as one request fails.
   */
  waitAll<T>(requests: readonly Request<T>[]): Promise<Message<T>[]> {
    return this.state.caller.checked(() => {
      checkRequests("waitAll", requests, isRequest);
      return Promise.all(requests.map((request) => request.wait()));
    });
  }

  /**
   * Waits for both halves of `sendrecv`. It raises as soon as either fails, and loses no message.
   */
  async #both<T>(
    send: RankSend | undefined,
    sending: Promise<void>,
    receive: PromisedReceive<Message<T>> | undefined,
  ): Promise<Message<T>> {
    if (sending === DONE) return receive === undefined ? blankMessage(-1) : await receive.promise;
    try {
      return (await Promise.all([sending, receive?.promise]))[1] ?? blankMessage(-1);
    } catch (error) {
      // If only the receive failed, the send goes on from a copy, so the caller may reuse its
      // buffer. If the send failed, a message that has already matched goes in the error.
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
    const message = call === "recv" ? receiveAtOnce(this.state, options) : undefined;
    if (message !== undefined) return Promise.resolve(message as R);
    const receive = new PromisedReceive<R>(this.state, options);
    receive.peeks = call === "probe";
    if (this.state.caller.io.step?.(call)) return never();
    receive.start();
    return receive.promise;
  }

  #send(data: unknown, options: SendOptions, synchronous: boolean): Promise<void> {
    let send: RankSend;
    try {
      checkSend(options, this.state.size);
      if (options.dest === null) return this.#nothing();
      if (!synchronous && this.#sendAtOnce(data, options)) return DONE;
      send = this.#prepare(data, options);
    } catch (error) {
      return this.misuse(error);
    }
    send.synchronous = synchronous;
    if (this.state.caller.io.step?.("send")) return never();
    return this.#start(send, options.dest);
  }

  /** A call with a null rank. It fails only where every call would. */
  #nothing(): Promise<void> {
    this.state.caller.poll();
    const blocker = this.state.blockingError();
    return blocker === undefined ? DONE : quietly(Promise.reject(blocker));
  }

  #sendAtOnce(data: unknown, { dest, tag = 0, strided }: SendOptions): boolean {
    return strided === undefined && sendAtOnce(this.state, data, dest!, tag);
  }

  #prepare(data: unknown, { dest, tag = 0, strided }: SendOptions): RankSend {
    const { state } = this;
    const payload = encode(strided === undefined ? data : packStrided(data, strided));
    const send = new RankSend(state.context, state.actorOf(dest!), tag, payload);
    send.state = state;
    return send;
  }

  #start(send: RankSend, dest: number): Promise<void> {
    const { state } = this;
    const { endpoint, mailbox } = state.actor;
    // Polling here gives a rank that only sends its flow-control credit and the failure notices.
    endpoint.poll(true);
    const blocker = state.blockingError();
    if (blocker !== undefined) send.reject(blocker);
    else if (state.isBlank(dest) || mailbox.send(send)) return DONE;
    endpoint.expect();
    return send.deferred.promise;
  }
}

/** What lies behind a communicator or an intercommunicator. */
export function stateOf(comm: Pick<PointToPoint, "rank">): CommState {
  return (comm as PointToPoint)["state"];
}
