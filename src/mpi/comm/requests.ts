/** Receives as a program sees them: promises, and requests that can be polled. */
import { type Envelope, Receive } from "../../actors/operations.ts";
import { ANY } from "../../wire/ids.ts";
import { noRequestLeft } from "../arguments.ts";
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

/** A message, with the position of its request in a list. */
type Indexed<T> = Message<T> & { index: number };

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

/** A probe that runs beside the program, and so is not among the things that the rank waits for. */
export function listen(state: CommState): Promise<Status> {
  const probe = Object.assign(new PromisedReceive<Status>(state, {}), {
    peeks: true,
    isListener: true,
  });
  probe.start();
  return probe.promise;
}

/** An `irecv`. */
export class RequestedReceive<T> extends RankReceive<Message<T>> implements Request<T> {
  /** Tells `CommState` not to fail this receive for a death that has not been acknowledged. */
  readonly staysPosted = true;
  private outcome: { message: Message<T> } | { error: unknown } | undefined;
  private readonly waiters = new Set<() => void>();
  /** Whether `waitAny` or `waitSome` has given its outcome. They pass it over from then on. */
  private isGiven = false;

  get isAwaited(): boolean {
    return this.waiters.size > 0;
  }

  /** The rank whose message it has matched. */
  get sender(): number {
    return this.state.rankOf(this.envelope!.source);
  }

  /** The message, if it has arrived. */
  private get message(): Message<T> | undefined {
    return this.outcome && "message" in this.outcome ? this.outcome.message : undefined;
  }

  wait(): Promise<Message<T>> {
    return RequestedReceive.until([this], () => this.check());
  }

  test(): Message<T> | undefined {
    this.state.caller.poll();
    return this.check();
  }

  cancel(): boolean {
    return this.withdraw(cancelled());
  }

  /**
   * Waits until a request that has not been given has a message. Gives the first such, or for
   * `waitSome` all. If there are several requests, an error gets the `index` of its request.
   */
  static give<T>(
    call: "waitAny" | "waitSome",
    requests: RequestedReceive<T>[],
  ): Promise<Indexed<T>[]> {
    // The choice is made at the call. So an earlier call that has lost a race with a timer, and is
    // still waiting, cannot take a message away from this one.
    const open = [...requests.entries()].filter(([, { isGiven }]) => !isGiven);
    return RequestedReceive.until(requests, () => {
      if (open.length === 0) throw noRequestLeft(call);
      const given: Indexed<T>[] = [];
      for (const [index, request] of open) {
        if (request.message === undefined) continue;
        request.isGiven = true;
        given.push({ ...request.message, index });
        if (call === "waitAny") break;
      }
      // A message that has arrived takes priority over the failure of another request.
      if (given.length > 0) return given;
      for (const [index, request] of open) {
        try {
          request.check();
        } catch (error) {
          // A wildcard receive that raises for a death stays posted, and may yet get its message.
          request.isGiven = request.outcome !== undefined;
          if (requests.length > 1 && error instanceof Error) Object.assign(error, { index });
          throw error;
        }
      }
      return undefined;
    });
  }

  /** Calls `look` now and whenever a request may have ended, until it gives a result or throws. */
  private static until<T, R>(
    requests: RequestedReceive<T>[],
    look: () => R | undefined,
  ): Promise<R> {
    const { promise, resolve, reject } = Promise.withResolvers<R>();
    let isSettled = false;
    const lookAgain = (): void => {
      if (isSettled) return;
      try {
        const result = look();
        if (result === undefined) return;
        resolve(result);
      } catch (error) {
        reject(error);
      }
      isSettled = true;
      for (const { waiters, state } of requests) {
        waiters.delete(lookAgain);
        state.watchers.delete(lookAgain);
      }
    };
    for (const { waiters, state } of requests) {
      waiters.add(lookAgain);
      state.watchers.add(lookAgain);
      state.actor.endpoint.expect();
    }
    lookAgain();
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
  check(): Message<T> | undefined {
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
