/** Receives as a program sees them: promises, and requests that can be polled. */
import { type Envelope, Receive } from "../../actors/operations.ts";
import { ignore } from "../../collectives/call.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { ANY } from "../../wire/ids.ts";
import { checkReceive } from "../arguments.ts";
import { quietly } from "../promises.ts";
import type { CommState } from "../state/comm_state.ts";

/** A message that has been received. */
export interface Message<T = unknown> {
  data: T;
  source: number;
  tag: number;
  /** Set if the source is a blank, in which case `data` is undefined. */
  blank?: true;
}

/** A message that is waiting to be received. */
export interface Status {
  source: number;
  tag: number;
  /** The size of the payload: for a typed array, its `byteLength`. */
  bytes: number;
  /** Set if the source is a blank. */
  blank?: true;
}

/** Which messages to match. */
export interface ProbeOptions {
  /** Default: any rank. */
  source?: number;
  /** Default: any tag. */
  tag?: number;
  /** Gives up the wait, unless a message has already matched. */
  signal?: AbortSignal;
}

/** Which message to receive, and where to put it. */
export interface RecvOptions<T = unknown> extends ProbeOptions {
  /** An array of the message's type to receive into. `data` is then the part that was filled. */
  into?: T & TypedArray;
}

/** A posted receive. */
export interface Request<T = unknown> {
  /** Waits for the message. A wildcard stays posted if this raises for a rank that has ended. */
  wait(): Promise<Message<T>>;
  /** The message if it has arrived. Throws what `wait` would raise. */
  test(): Message<T> | undefined;
  /** Returns false if it is too late, because a message has matched or the receive has failed. */
  cancel(): boolean;
}

/** What a receive from a blank resolves to. The source is -1 if `sendrecv` was given none. */
export function blankMessage<T>(source: number, tag = 0): Message<T> {
  return { data: undefined as T, source, tag, blank: true };
}

/** What a probe of a blank resolves to. */
export function blankStatus(source: number, tag = 0): Status {
  return { source, tag, bytes: 0, blank: true };
}

/** What `wait` rejects with after `cancel`. */
export const cancelled = (): Error => new DOMException("The receive was cancelled", "AbortError");

/** The first of several requests to complete, and its position among them. */
type First<T> = { index: number; message: Message<T> };

/** Checks a receive's arguments, posts it, and turns its outcome into ranks. */
abstract class RankReceive<R> extends Receive {
  private unlisten: (() => void) | undefined = undefined;

  constructor(protected readonly channel: CommState, private readonly options: RecvOptions) {
    checkReceive(options, channel.size);
    const { source, tag = ANY, into } = options;
    super(channel.context, source === undefined ? ANY : channel.actorOf(source), tag);
    this.into = into;
  }

  protected abstract succeed(result: R): void;
  protected abstract fail(error: unknown): void;

  start(): void {
    const { channel, options: { source, tag, signal } } = this;
    const obstacle = channel.blockingError();
    if (obstacle !== undefined) return this.fail(obstacle);
    if (signal?.aborted) return this.fail(signal.reason);
    if (source !== undefined && channel.blanks.size > 0 && channel.blanks.has(source)) {
      return this.succeed((this.peeks ? blankStatus : blankMessage)(source, tag) as R);
    }
    if (signal !== undefined) {
      const onAbort = (): void => void this.giveUp(signal.reason);
      signal.addEventListener("abort", onAbort);
      this.unlisten = () => signal.removeEventListener("abort", onAbort);
    }
    channel.actor.mailbox.post(this);
    channel.actor.endpoint.expect();
  }

  resolve(data: unknown, { source: actor, tag, size }: Envelope): void {
    this.unlisten?.();
    const source = this.options.source ?? this.channel.rankOf(actor);
    this.succeed((this.peeks ? { source, tag, bytes: size } : { data, source, tag }) as R);
  }

  reject(error: unknown): void {
    this.unlisten?.();
    this.fail(error);
  }

  protected giveUp(reason: unknown): boolean {
    if (!this.channel.actor.mailbox.unpost(this)) return false;
    this.reject(reason);
    return true;
  }
}

/** A `recv` or a `probe`. */
export class PromisedReceive<R> extends RankReceive<R> {
  protected succeed!: (result: R) => void;
  private rejectPromise!: (error: unknown) => void;
  readonly promise: Promise<R> = new Promise((resolve, reject) => {
    this.succeed = resolve;
    this.rejectPromise = reject;
  });

  protected fail(error: unknown): void {
    this.promise.catch(ignore);
    this.rejectPromise(this.channel.raised(error));
  }
}

/** An `irecv`. */
export class RequestedReceive<T> extends RankReceive<Message<T>> implements Request<T> {
  readonly staysPosted = true;
  private outcome: { message: Message<T> } | { error: unknown } | undefined;
  private readonly waiters = new Set<() => void>();

  wait(): Promise<Message<T>> {
    return quietly(RequestedReceive.any([this]).then(({ message }) => message));
  }

  test(): Message<T> | undefined {
    this.channel.self.poll();
    return this.check();
  }

  cancel(): boolean {
    return this.giveUp(cancelled());
  }

  /** The first of `requests` to end. An error from one of them is given its `index`. */
  static any<T>(requests: RequestedReceive<T>[]): Promise<First<T>> {
    const { promise, resolve, reject } = Promise.withResolvers<First<T>>();
    const look = (): void => {
      // A message that has arrived comes before the failure of another request.
      let index = requests.findIndex(({ outcome }) =>
        outcome !== undefined && "message" in outcome
      );
      try {
        let message: Message<T> | undefined;
        for (index = Math.max(index, 0); index < requests.length; index++) {
          if ((message = requests[index].check()) !== undefined) break;
        }
        if (message === undefined) return;
        resolve({ index, message });
      } catch (error) {
        promise.catch(ignore);
        reject(
          requests.length > 1 && error instanceof Error ? Object.assign(error, { index }) : error,
        );
      }
      for (const { waiters, channel } of requests) {
        waiters.delete(look);
        channel.watchers.delete(look);
      }
    };
    for (const { waiters, channel } of requests) {
      waiters.add(look);
      channel.watchers.add(look);
      channel.actor.endpoint.expect();
    }
    look();
    return promise;
  }

  protected succeed(message: Message<T>): void {
    this.end({ message });
  }

  protected fail(error: unknown): void {
    this.end({ error });
  }

  private end(outcome: { message: Message<T> } | { error: unknown }): void {
    this.outcome = outcome;
    for (const waiter of [...this.waiters]) waiter();
  }

  private check(): Message<T> | undefined {
    const { outcome, channel } = this;
    if (outcome !== undefined) {
      if ("error" in outcome) throw channel.raised(outcome.error);
      return outcome.message;
    }
    const isWild = this.source === ANY && this.entry !== undefined;
    const obstacle = isWild ? channel.wildcardObstacle(true) : undefined;
    if (obstacle !== undefined) throw channel.raised(obstacle);
    return undefined;
  }
}
