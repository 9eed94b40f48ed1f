/**
 * MPI's message matching for one actor, as a state machine without I/O.
 *
 * It guarantees that:
 * - messages from one sender on one context are matched in the order in which they were sent;
 * - a message goes to the oldest posted receive that fits, and a receive takes the oldest message;
 * - every operation ends at most once, and fails as soon as its context's `Rules` say it must.
 *
 * Order holds because each message's envelope travels in one ordered stream and is matched on
 * arrival, even when its payload follows later (see transfers.ts). A new receive searches the
 * queued messages before it consults the rules, so a message that had wholly arrived can still be
 * received after its sender has died.
 */
import type { Endpoint } from "../transport/endpoint.ts";
import { NO_BYTES } from "../wire/bytes.ts";
import { NoQuorumError } from "../wire/errors.ts";
import { type Frame, Kind } from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";
import { MAX_PENDING_OPERATIONS } from "../wire/limits.ts";
import { MatchQueue } from "./match_queue.ts";
import {
  type Envelope,
  finish,
  type Operation,
  peerOf,
  type Receive,
  type Rules,
  Send,
} from "./operations.ts";
import { Transfers } from "./transfers.ts";

/**
 * The queues of one context. A context is the number that keeps a communicator's messages apart.
 */
class Queues {
  /** Missing while messages arrive for a communicator that this rank has yet to create. */
  rules: Rules | undefined;
  readonly posted = new MatchQueue<Receive>("receives");
  readonly probes = new MatchQueue<Receive>("receives");
  readonly unexpected = new MatchQueue<Envelope>("messages");
  /** Unfinished sends, and receives whose payload is on its way. */
  readonly inFlight = new Set<Operation>();

  constructor(readonly id: number) {}

  operations(): Operation[] {
    const waiting = [...this.posted.entries(), ...this.probes.entries()];
    return [...this.inFlight, ...waiting.map((entry) => entry.item)];
  }
}

/** The queues of all of an actor's contexts, and its flow control towards each peer. */
export class Mailbox {
  /** How many operations are unfinished. */
  pending = 0;
  /** Called at every match. The simulator counts messages with it. */
  onMatch: ((context: number, envelope: Envelope) => void) | undefined;
  private readonly contexts = new Map<number, Queues>();
  /**
   * For each closed context, whether offers that still arrive for it are answered with `Decline`.
   */
  private readonly closed = new Map<number, boolean>();
  private readonly peers = new Map<ActorId, Transfers>();
  /** The latest results of lookups in the maps, whose keys are slow to hash. */
  private lastPeer: Transfers | undefined = undefined;
  private lastContext: Queues | undefined = undefined;

  constructor(
    private readonly self: ActorId,
    private readonly endpoint: Pick<Endpoint, "send" | "plain">,
    private readonly budgetBytes: number,
  ) {}

  open(id: number, rules: Rules): void {
    this.context(id).rules = rules;
  }

  wasEverOpen(id: number): boolean {
    return this.closed.has(id) || this.find(id)?.rules !== undefined;
  }

  isOpen(id: number): boolean {
    return this.contexts.has(id);
  }

  /**
   * Fails a context's operations, and drops its messages now and later. Set `declines` if the
   * senders cannot learn of the closing in another way, since they would otherwise wait for ever.
   */
  close(id: number, error: () => Error, declines: boolean): void {
    this.closed.set(id, declines);
    const context = this.find(id);
    if (context === undefined) return;
    // The operations share one error: there may be a million, and a stack trace is large.
    let shared: Error | undefined;
    for (const operation of context.operations()) this.fail(operation, shared ??= error());
    this.purge(id, () => true, declines);
    this.contexts.delete(id);
    this.lastContext = undefined;
  }

  /** Returns true if the send is already complete. Otherwise it will be resolved or rejected. */
  send(send: Send): boolean {
    const context = this.find(send.context)!;
    const error = context.rules!.errorFor(send) ?? this.checkBound();
    if (error !== undefined) {
      send.reject(error);
      return false;
    }
    // A send to this very actor can be resolved before `Transfers.send` returns.
    if (send.dest === this.self) this.track(context, send);
    const done = this.transfers(send.dest).send(send);
    if (send.dest !== this.self) {
      if (!done) this.track(context, send);
    } else if (done) this.onFinished(send);
    return done;
  }

  post(receive: Receive): void {
    const context = this.find(receive.context)!;
    const entry = context.unexpected.find(receive.source, receive.tag);
    if (entry !== undefined) {
      if (receive.peeks) return receive.resolve(undefined, entry.item);
      context.unexpected.remove(entry);
      return this.match(context, receive, entry.item, true);
    }
    const error = context.rules!.errorFor(receive) ?? this.checkBound();
    if (error !== undefined) return receive.reject(error);
    receive.entry = (receive.peeks ? context.probes : context.posted).push(receive);
    this.pending++;
  }

  /** The message that a receive with this pattern would get now. */
  peek(id: number, source: ActorId, tag: number): Envelope | undefined {
    return this.find(id)?.unexpected.find(source, tag)?.item;
  }

  /** The messages that no receive has matched, oldest first. */
  queued(id: number): Envelope[] {
    return this.find(id)?.unexpected.entries().map(({ item }) => item) ?? [];
  }

  /** Whether a context is open, and has neither a queued message nor a posted receive or probe. */
  isEmpty(id: number): boolean {
    const context = this.find(id);
    return context !== undefined && context.unexpected.isEmpty && context.posted.isEmpty &&
      context.probes.isEmpty;
  }

  /** Cancels a posted receive. Returns false if it has already been matched or has ended. */
  unpost(receive: Receive): boolean {
    if (receive.entry === undefined) return false;
    const context = this.find(receive.context)!;
    (receive.peeks ? context.probes : context.posted).remove(receive.entry);
    receive.entry = undefined;
    this.pending--;
    return true;
  }

  /** Asks the rules again about each unfinished operation of a context. */
  review(id: number): void {
    const context = this.find(id);
    if (context === undefined) return;
    for (const operation of context.operations()) {
      if (!this.isPending(operation)) continue;
      const error = context.rules!.errorFor(operation);
      if (error !== undefined) this.fail(operation, error);
    }
  }

  /** Ends an operation with an error, unless it has ended. */
  fail(operation: Operation, error: unknown): void {
    if (this.release(operation)) {
      // The receiver may not see a `NoQuorumError`, so it must be sent a `Withdraw`. After any
      // other error, the receiver is dead or is about to get the same error.
      if (operation instanceof Send && error instanceof NoQuorumError) {
        this.transfers(operation.dest).withdraw(operation);
      }
      operation.reject(error);
    }
  }

  /** Copies the payload of an unfinished send, so that the caller may reuse its buffer. */
  detach(send: Send): void {
    if (this.isPending(send)) this.transfers(send.dest).detach(send);
  }

  /** Drops the queued messages that `unwanted` picks. */
  purge(id: number, unwanted: (envelope: Envelope) => boolean, declines: boolean): void {
    const queue = this.find(id)?.unexpected;
    for (const entry of queue?.entries() ?? []) {
      if (!unwanted(entry.item)) continue;
      queue!.remove(entry);
      this.transfers(entry.item.source).discard(entry.item, declines);
    }
  }

  /** The unfinished operations of one context, or of all. */
  operations(id?: number): Operation[] {
    if (id === undefined) return [...this.contexts.values()].flatMap((one) => one.operations());
    return this.find(id)?.operations() ?? [];
  }

  /** Drops the flow-control state of dead actors, once their operations have failed. */
  forget(isDead: (actor: ActorId) => boolean): void {
    for (const peer of this.peers.keys()) if (isDead(peer)) this.peers.delete(peer);
    this.lastPeer = undefined;
  }

  receive(frame: Frame): void {
    if (frame.kind === Kind.Eager || frame.kind === Kind.Offer) return this.arrive(frame);
    if (frame.kind === Kind.Withdraw) {
      this.purge(frame.context, ({ source, id }) => source === frame.src && id === frame.id, false);
    }
    this.transfers(frame.src).receive(frame);
  }

  private arrive(frame: Frame): void {
    const { src: source, tag, format, stamp, note, id, body } = frame;
    const size = id === 0 ? body.length : frame.size;
    const envelope: Envelope = { source, tag, format, size, stamp, note, id, body };
    let context = this.find(frame.context);
    if (context === undefined) {
      const declines = this.closed.get(frame.context);
      if (declines !== undefined) return this.transfers(source).discard(envelope, declines);
      context = this.context(frame.context);
    }
    const receive = context.posted.find(source, tag)?.item;
    if (receive !== undefined) {
      this.unpost(receive);
      return this.match(context, receive, envelope, false);
    }
    if (context.rules?.isStray?.(envelope)) return this.transfers(source).discard(envelope, false);
    envelope.body = id === 0 ? new Uint8Array(body) : NO_BYTES;
    context.unexpected.push(envelope);
    for (let probe; (probe = context.probes.find(source, tag)?.item) !== undefined;) {
      this.unpost(probe);
      probe.resolve(undefined, envelope);
    }
    context.rules?.arrived?.();
  }

  private match(
    context: Queues,
    receive: Receive,
    envelope: Envelope,
    owned: boolean,
  ): void {
    receive.envelope = envelope;
    this.onMatch?.(receive.context, envelope);
    const transfers = this.transfers(envelope.source);
    if (envelope.id === 0) {
      transfers.consumed(envelope);
      return finish(receive, envelope, envelope.body, owned);
    }
    const error = context.rules!.errorFor(receive);
    if (error !== undefined) {
      transfers.discard(envelope, error instanceof NoQuorumError);
      return receive.reject(error);
    }
    this.track(context, receive);
    transfers.accept(receive, envelope);
  }

  private isPending(operation: Operation): boolean {
    return (operation as Receive).entry !== undefined ||
      this.find(operation.context)?.inFlight.has(operation) === true;
  }

  /** Removes an operation from every queue. Returns false if it had already ended. */
  private release(operation: Operation): boolean {
    if (!this.isPending(operation)) return false;
    if (operation instanceof Send || !this.unpost(operation)) {
      this.onFinished(operation);
      this.transfers(peerOf(operation)).cancel(operation);
    }
    return true;
  }

  private track(context: Queues, operation: Operation): void {
    context.inFlight.add(operation);
    this.pending++;
  }

  private readonly onFinished = (operation: Operation): void => {
    if (this.find(operation.context)?.inFlight.delete(operation)) this.pending--;
  };

  private checkBound(): Error | undefined {
    if (this.pending < MAX_PENDING_OPERATIONS) return undefined;
    return new RangeError(
      `Cannot start another send or receive: ${this.pending} are unfinished. Await some first`,
    );
  }

  private find(id: number): Queues | undefined {
    return this.lastContext?.id === id
      ? this.lastContext
      : this.lastContext = this.contexts.get(id);
  }

  private context(id: number): Queues {
    let context = this.find(id);
    if (context === undefined) this.contexts.set(id, context = new Queues(id));
    return context;
  }

  /** The flow control towards a peer. */
  transfers(peer: ActorId): Transfers {
    if (this.lastPeer?.peer === peer) return this.lastPeer;
    let transfers = this.peers.get(peer);
    if (transfers === undefined) {
      const endpoint = peer === this.self ? { send: this.loopBack } : this.endpoint;
      transfers = new Transfers(this.self, peer, this.budgetBytes, endpoint, this.onFinished);
      this.peers.set(peer, transfers);
    }
    return this.lastPeer = transfers;
  }

  private readonly loopBack = (frame: Frame): boolean => {
    this.receive(frame);
    return true;
  };
}
