/** Receives as a program sees them: promises, and requests that can be polled. */
import { type Envelope, Receive } from "../../actors/operations.ts";
import { ANY } from "../../wire/ids.ts";
import { quietly } from "../promises.ts";
import type { CommState } from "../state/comm_state.ts";
import type { Message, RecvOptions, Request, Status } from "./messages.ts";
import { unpackerFor } from "./strided.ts";

/** What a receive from a blank resolves to. The source is -1 if it was given as null. */
export function blankMessage<T>(source: number, tag = 0): Message<T> {
  return { data: undefined as T, source, tag, blank: true };
}

/** What a probe of a blank resolves to. */
export function blankStatus(source: number, tag = 0): Status {
  return { source, tag, bytes: 0, blank: true };
}

/** What `wait` rejects with after `cancel`. */
export const cancelled = (): Error => new DOMException("The receive was cancelled", "AbortError");

/** The message of the first of several requests to complete, and that request's position. */
type First<T> = [message: Message<T>, index: number];

/** A receive in the mailbox. It translates between the program's ranks and the mailbox's actors. */
abstract class RankReceive<R> extends Receive {
  private unlisten: (() => void) | undefined = undefined;
  /** Set for a strided receive, which takes the message whole and then spreads it. */
  private readonly unpack: ((data: unknown) => unknown) | undefined = undefined;

  constructor(protected readonly state: CommState, private readonly options: RecvOptions) {
    const { source, tag = ANY, into, strided } = options;
    super(state.context, typeof source === "number" ? state.actorOf(source) : ANY, tag);
    if (strided === undefined) this.into = into;
    else this.unpack = unpackerFor(into!, strided);
  }

  protected abstract succeed(result: R): void;
  protected abstract fail(error: unknown): void;

  /** Posts the receive, unless its outcome is known already. */
  start(): void {
    const { state, options: { source, tag, signal } } = this;
    const blocker = state.blockingError();
    if (blocker !== undefined) return this.fail(blocker);
    if (signal?.aborted) return this.fail(signal.reason);
    if (source === null) return this.succeed((this.peeks ? blankStatus : blankMessage)(-1) as R);
    if (source !== undefined && state.isBlank(source)) {
      return this.succeed((this.peeks ? blankStatus : blankMessage)(source, tag) as R);
    }
    if (signal !== undefined) {
      const onAbort = (): void => void this.withdraw(signal.reason);
      signal.addEventListener("abort", onAbort);
      this.unlisten = () => signal.removeEventListener("abort", onAbort);
    }
    state.actor.mailbox.post(this);
    state.actor.endpoint.expect();
  }

  resolve(data: unknown, { source: actor, tag, size }: Envelope): void {
    this.unlisten?.();
    try {
      this.unpack?.(data);
    } catch (error) {
      return this.fail(error);
    }
    const source = this.options.source ?? this.state.rankOf(actor);
    this.succeed((this.peeks ? { source, tag, bytes: size } : { data, source, tag }) as R);
  }

  reject(error: unknown): void {
    this.unlisten?.();
    this.fail(error);
  }

  /** Takes the receive out of the mailbox and fails it. Returns false if it has already matched. */
  protected withdraw(reason: unknown): boolean {
    if (!this.state.actor.mailbox.unpost(this)) return false;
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
    quietly(this.promise);
    this.rejectPromise(this.state.raised(error));
  }
}

/** An `irecv`. */
export class RequestedReceive<T> extends RankReceive<Message<T>> implements Request<T> {
  /** Tells `CommState` not to fail this receive for a death that has not been acknowledged. */
  readonly staysPosted = true;
  private outcome: { message: Message<T> } | { error: unknown } | undefined;
  private readonly waiters = new Set<() => void>();

  get isAwaited(): boolean {
    return this.waiters.size > 0;
  }

  /** The message, if it has arrived. */
  get message(): Message<T> | undefined {
    return this.outcome && "message" in this.outcome ? this.outcome.message : undefined;
  }

  wait(): Promise<Message<T>> {
    return quietly(RequestedReceive.any([this]).then(([message]) => message));
  }

  test(): Message<T> | undefined {
    this.state.caller.poll();
    return this.check();
  }

  cancel(): boolean {
    return this.withdraw(cancelled());
  }

  /**
   * Waits for the first of `requests` to end. If there are several, an error gets the `index` of
   * the request that it came from.
   */
  static any<T>(requests: RequestedReceive<T>[]): Promise<First<T>> {
    const { promise, resolve, reject } = Promise.withResolvers<First<T>>();
    const checkAll = (): void => {
      // A message that has arrived takes priority over the failure of another request.
      let index = requests.findIndex(({ message }) => message !== undefined);
      try {
        let message: Message<T> | undefined;
        for (index = Math.max(index, 0); index < requests.length; index++) {
          if ((message = requests[index].check()) !== undefined) break;
        }
        if (message === undefined) return;
        resolve([message, index]);
      } catch (error) {
        if (requests.length > 1 && error instanceof Error) Object.assign(error, { index });
        reject(error);
      }
      for (const { waiters, state } of requests) {
        waiters.delete(checkAll);
        state.watchers.delete(checkAll);
      }
    };
    for (const { waiters, state } of requests) {
      waiters.add(checkAll);
      state.watchers.add(checkAll);
      state.actor.endpoint.expect();
    }
    checkAll();
    return quietly(promise);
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

  /**
   * Returns the message if there is one. Throws if the receive has failed or cannot be waited for.
   */
  private check(): Message<T> | undefined {
    const { outcome, state } = this;
    if (outcome !== undefined) {
      if ("error" in outcome) throw state.raised(outcome.error);
      return outcome.message;
    }
    const isWaitingWildcard = this.source === ANY && this.entry !== undefined;
    const blocker = isWaitingWildcard ? state.wildcardError(true) : undefined;
    if (blocker !== undefined) throw state.raised(blocker);
    return undefined;
  }
}
