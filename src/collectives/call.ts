import type { Mailbox } from "../actors/mailbox.ts";
import { type Envelope, type Placer, Receive, Send } from "../actors/operations.ts";
import type { TypedArray } from "../wire/arrays.ts";
import { encode } from "../wire/codec.ts";
import { type ActorId, deriveContext } from "../wire/ids.ts";
import type { Exchange, NotedValue } from "./exchange.ts";
import type { Forest, Layout, Tree } from "./layout.ts";
import type { LocalGroup } from "./shared/local_group.ts";

/** What a call needs from the sequence of collectives that it belongs to. */
export interface CallOwner extends Pick<Exchange, "layout" | "me" | "tree" | "forest"> {
  readonly mailbox: Mailbox;
  readonly context: number;
  actorOf(member: number): ActorId;
  /** Tells the sequence that a call is waiting for another member, which starts the stamp check. */
  onWait(): void;
  /** Records that something has come from another member, though not as a message. */
  noteTraffic(): void;
  /** The members in this node, if they may have a block. */
  readonly local: LocalGroup | undefined;
  /** The number of the call that has this tag. */
  fullSeq(tag: number): number;
  /** Resolves once no earlier call is running at this member. Undefined if none is. */
  turnOf(call: Call): Promise<void> | undefined;
  /** The error to raise if a member of this node has posted for another call of this number. */
  mismatchInBlock(seq: number, ownStamp: number): Error | undefined;
  mismatch(ownStamp: number, other: ActorId, otherStamp: number): Error;
}

export const ignore = (): void => {};

/** The context for a communicator, window or file that this call creates among `actors`. */
export function childContext(exchange: Exchange, actors: readonly ActorId[]): number {
  const { owner, seq } = exchange as Call;
  return deriveContext(owner.context, seq, actors[0]);
}

class CallSend extends Send {
  call!: Call;

  resolve(): void {
    this.call.sendEnded(this);
  }

  reject(error: unknown): void {
    this.call.fail(error);
    this.call.sendEnded(this);
  }
}

class CallReceive extends Receive {
  call!: Call;
  readonly result = Promise.withResolvers<NotedValue>();

  resolve(data: unknown, envelope: Envelope): void {
    if (envelope.stamp !== this.call.stamp) return this.reject(undefined);
    this.call.operations.delete(this);
    this.result.resolve({ data, note: envelope.note });
  }

  reject(error: unknown): void {
    const { call, envelope } = this;
    if (envelope !== undefined && envelope.stamp !== call.stamp) {
      error = call.owner.mismatch(call.stamp, envelope.source, envelope.stamp);
    }
    call.operations.delete(this);
    call.fail(error);
    // An algorithm stops at its first error, so its other receives must not count as unhandled
    // rejections.
    this.result.promise.catch(ignore);
    this.result.reject(call.failure!.error);
  }
}

/** One collective call at one member. Its number in the sequence is the tag of its messages. */
export class Call implements Exchange {
  readonly operations = new Set<Send | Receive>();
  failure: { error: unknown } | undefined;
  /** A call has one cell, so of the algorithms that it runs, only the first may use the block. */
  hasTriedBlock = false;
  private sending = 0;
  private whenSent: PromiseWithResolvers<void> | undefined;

  constructor(
    readonly owner: CallOwner,
    readonly seq: number,
    readonly stamp: number,
    /** How many agreements the member had begun on the communicator before this call. */
    readonly agreements: number,
  ) {}

  get layout(): Layout {
    return this.owner.layout;
  }

  get me(): number {
    return this.owner.me;
  }

  tree(root: number): Tree {
    return this.owner.tree(root);
  }

  forest(): Forest {
    return this.owner.forest();
  }

  send(to: number, data: unknown, note = 0): void {
    this.check();
    const send = new CallSend(this.owner.context, this.owner.actorOf(to), this.seq, encode(data));
    send.call = this;
    send.stamp = this.stamp;
    send.note = note;
    if (this.owner.mailbox.send(send)) return;
    this.check();
    this.operations.add(send);
    this.sending++;
    this.owner.onWait();
  }

  sent(): Promise<void> | undefined {
    this.check();
    if (this.sending === 0) return undefined;
    return (this.whenSent ??= Promise.withResolvers()).promise.then(() => this.check());
  }

  recv(from: number, into?: TypedArray | Placer): Promise<NotedValue> {
    this.check();
    const receive = new CallReceive(this.owner.context, this.owner.actorOf(from), this.seq);
    receive.call = this;
    receive.into = into;
    this.operations.add(receive);
    this.owner.mailbox.post(receive);
    this.owner.onWait();
    return receive.result.promise;
  }

  /** Fails every unfinished send and receive of the call. Only the first error is kept. */
  fail(error: unknown): void {
    if (this.failure !== undefined) return;
    this.failure = { error };
    for (const operation of [...this.operations]) this.owner.mailbox.fail(operation, error);
  }

  sendEnded(send: Send): void {
    if (!this.operations.delete(send) || --this.sending > 0) return;
    this.whenSent?.resolve();
    this.whenSent = undefined;
  }

  /** Throws if the call has failed. */
  check(): void {
    if (this.failure !== undefined) throw this.failure.error;
  }
}
