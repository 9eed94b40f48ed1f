/** The point-to-point calls of a logged communicator. `PointToPoint` documents each of them. */
import { ignore } from "../../collectives/call.ts";
import { fill } from "../../collectives/into.ts";
import {
  checkReceive,
  checkRequests,
  checkSend,
  checkSendrecv,
  noRequestLeft,
  type ReceiveCall,
} from "../../mpi/arguments.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type {
  Message,
  ProbeOptions,
  RecvOptions,
  Request,
  SendOptions,
  SendrecvOptions,
  Status,
} from "../../mpi/comm/messages.ts";
import { blankMessage, blankStatus, cancelled } from "../../mpi/comm/requests.ts";
import { packStrided, unpackerFor } from "../../mpi/comm/strided.ts";
import { quietly } from "../../mpi/promises.ts";
import { RevokedError } from "../../wire/errors.ts";
import { ANY } from "../../wire/ids.ts";
import type { CommDescriptor } from "../resilient/comm_descriptor.ts";
import type { LogChannel } from "./log_channel.ts";
import { dataOf, type LoggedMessage, payloadBytes, WANTS_RECEIPT } from "./logged_message.ts";
import { receiptTag, type SenderLog } from "./sender_log.ts";

/** A receive or probe that has been started. */
interface PendingReceive<R> {
  promise: Promise<R>;
  /** Set as soon as the operation ends, so that it can be polled. */
  outcome?: { value: R } | { error: unknown };
  /** Fails the operation with `reason`. Returns false if it has already ended. */
  cancel(reason: unknown): boolean;
}

/** Makes an operation's result from the message that matched. A blank source has no message. */
type Reader<R> = (message: LoggedMessage | undefined, source: number) => R;

/** Turns the ranks and options of one communicator into sends and receives of the sender log. */
export class LoggedEndpoint {
  readonly rank: number;
  readonly size: number;
  /** Maps a world rank to its rank in this communicator. */
  private readonly ranks: Map<number, number>;

  readonly channel: LogChannel;

  constructor(readonly descriptor: CommDescriptor, readonly log: SenderLog) {
    this.channel = log.channel;
    this.ranks = new Map(descriptor.members.map((member, rank) => [member, rank]));
    this.rank = this.ranks.get(log.channel.lastEpoch.rank)!;
    this.size = descriptor.members.length;
  }

  /**
   * Reports a wrong argument as the plain communicator does: by a rejection, which is thrown when
   * the rank returns if nobody has awaited it.
   */
  checked<R>(call: () => Promise<R>): Promise<R> {
    try {
      return call();
    } catch (error) {
      return this.channel.lastEpoch.control.misuse(error);
    }
  }

  isBlank(rank: number): boolean {
    return this.channel.lastEpoch.blanks.has(this.descriptor.members[rank]);
  }

  /** Sends without checking the arguments, since collectives and `ssend` use negative tags. */
  send(data: unknown, dest: number | null, tag: number, flags = 0): Promise<void> {
    const { descriptor, log, channel } = this;
    if (dest === null) return this.withNobody(undefined).promise;
    const peer = descriptor.members[dest];
    const blocker = log.blocker(descriptor.members, peer);
    if (blocker !== undefined) return quietly(Promise.reject(blocker));
    if (channel.lastEpoch.blanks.has(peer)) return Promise.resolve();
    return log.send(descriptor.name, peer, tag, data, flags) ?? Promise.resolve();
  }

  /** Receives the data of a message that has one of the log's own, negative tags. */
  receiveInternal<T>(source: number, tag: number): Promise<T> {
    const read: Reader<T> = (message) => (message && dataOf(message)) as T;
    return this.start(this.descriptor.members[source], tag, false, read).promise;
  }

  receive<T>(call: ReceiveCall, options: RecvOptions<T>): PendingReceive<Message<T>> {
    checkReceive(call, options, this.size);
    const { into, strided } = options;
    if (options.source === null) return this.withNobody(blankMessage(-1));
    const put = strided === undefined
      ? (data: unknown) => fill(into, data)
      : unpackerFor(into!, strided);
    return this.listen(options, false, (message, source) => {
      if (message === undefined) return blankMessage(source, options.tag);
      return { data: put(dataOf(message)) as T, source, tag: message.tag };
    });
  }

  probe(call: ReceiveCall, options: ProbeOptions): PendingReceive<Status> {
    checkReceive(call, options, this.size);
    if (options.source === null) return this.withNobody(blankStatus(-1));
    return this.listen(options, true, (message, source) => {
      if (message === undefined) return blankStatus(source, options.tag);
      return { source, tag: message.tag, bytes: payloadBytes(message) };
    });
  }

  /** Refuses, under local rollback, a call whose result depends on timing and is not logged. */
  checkNoReplay(what: string): void {
    if (!this.channel.replays) return this.channel.poll();
    throw new TypeError(`Cannot use ${what} under rollback "local": a replay could not repeat it`);
  }

  /** An operation with a null rank. It ends at once, and fails only where every operation would. */
  private withNobody<R>(value: R): PendingReceive<R> {
    const cancel = (): boolean => false;
    if (!this.channel.isClosed) {
      return { promise: Promise.resolve(value), outcome: { value }, cancel };
    }
    const error = new RevokedError();
    return { promise: quietly(Promise.reject(error)), outcome: { error }, cancel };
  }

  private listen<R>(options: ProbeOptions, peeks: boolean, read: Reader<R>): PendingReceive<R> {
    const { source, tag, signal } = options;
    if (signal !== undefined) this.checkNoReplay("a signal");
    const peer = typeof source === "number" ? this.descriptor.members[source] : ANY;
    const pending = this.start(peer, tag ?? ANY, peeks, read);
    if (signal === undefined) return pending;
    const onAbort = (): boolean => pending.cancel(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener("abort", onAbort);
    pending.promise.catch(ignore).then(() => signal.removeEventListener("abort", onAbort));
    return pending;
  }

  private start<R>(source: number, tag: number, peeks: boolean, read: Reader<R>) {
    const { descriptor: { name: commId, members }, log, channel } = this;
    const { promise, resolve, reject } = Promise.withResolvers<R>();
    const pending: PendingReceive<R> = { promise: quietly(promise), cancel: () => false };
    const failed = (error: unknown): void => reject((pending.outcome = { error }).error);
    const matched = (message: LoggedMessage | undefined, from: number): void => {
      try {
        resolve((pending.outcome = { value: read(message, this.ranks.get(from)!) }).value);
      } catch (error) {
        failed(error);
      }
    };
    const blocker = log.blocker(members, source);
    if (blocker !== undefined) failed(blocker);
    else if (channel.lastEpoch.blanks.has(source)) matched(undefined, source);
    else {
      const receive = log.receive({ commId, members, source, tag, peeks, matched, failed });
      pending.cancel = (reason) => log.inbox.posted.delete(receive) && (failed(reason), true);
    }
    return pending;
  }
}

interface LoggedRequest {
  /** Its communicator, source and tag, as a key for replay. */
  pattern: string;
  pending: PendingReceive<unknown>;
  /** Whether `waitAny` or `waitSome` has given its outcome. */
  isGiven: boolean;
}

const REQUESTS = new WeakMap<object, LoggedRequest>();
const isRequest = (item: object): boolean => REQUESTS.has(item);

export function pointToPointCalls(endpoint: LoggedEndpoint) {
  return {
    send: (data, options) => endpoint.checked(() => send(endpoint, data, options)),
    ssend: (data, options) => endpoint.checked(() => ssend(endpoint, data, options)),
    recv: (options = {}) => endpoint.checked(() => endpoint.receive("recv", options).promise),
    irecv: (options = {}) => irecv(endpoint, options),
    sendrecv: (data, options) => endpoint.checked(() => sendrecv(endpoint, data, options)),
    probe: (options = {}) => endpoint.checked(() => endpoint.probe("probe", options).promise),
    iprobe(options = {}) {
      endpoint.checkNoReplay("iprobe()");
      const pending = endpoint.probe("iprobe", options);
      return pending.cancel(undefined) ? undefined : resultOf(pending);
    },
    waitAny: (requests) =>
      endpoint.checked(() =>
        quietly(waitFirst(endpoint, "waitAny", requests).then(([first]) => first))
      ),
    waitSome: (requests) => endpoint.checked(() => waitFirst(endpoint, "waitSome", requests)),
    waitAll: (requests) => endpoint.checked(() => waitAll(requests)),
  } satisfies Partial<Communicator>;
}

function send(endpoint: LoggedEndpoint, data: unknown, options: SendOptions, flags = 0) {
  checkSend(options, endpoint.size);
  return sendChecked(endpoint, data, options, flags);
}

function sendChecked(endpoint: LoggedEndpoint, data: unknown, options: SendOptions, flags = 0) {
  const { dest, tag = 0, strided } = options;
  const isWhole = strided === undefined || dest === null;
  return endpoint.send(isWhole ? data : packStrided(data, strided), dest, tag, flags);
}

/** The receiver sends a receipt when a receive has matched the message. */
function ssend(endpoint: LoggedEndpoint, data: unknown, options: SendOptions): Promise<void> {
  const sending = send(endpoint, data, options, WANTS_RECEIPT);
  const { dest, tag = 0 } = options;
  if (dest === null) return sending;
  return quietly(sending.then(() => endpoint.receiveInternal(dest, receiptTag(tag))));
}

function waitAll<T>(requests: readonly Request<T>[]): Promise<Message<T>[]> {
  checkRequests("waitAll", requests, isRequest);
  return quietly(Promise.all(requests.map((request) => request.wait())));
}

/** The result if there is one yet. Throws if the operation has failed. */
function resultOf<R>({ outcome }: PendingReceive<R>): R | undefined {
  if (outcome && "error" in outcome) throw outcome.error;
  return outcome?.value;
}

/** A request counts as under way, and so forbids a checkpoint, until the body has seen its end. */
function irecv<T>(endpoint: LoggedEndpoint, options: RecvOptions<T>): Request<T> {
  const pending = endpoint.receive("irecv", options);
  const markRead = (): boolean => endpoint.log.unread.delete(pending);
  endpoint.log.unread.add(pending);
  const request: Request<T> = {
    wait: () => quietly(pending.promise.finally(markRead)),
    test() {
      endpoint.checkNoReplay("test()");
      if (pending.outcome) markRead();
      return resultOf(pending);
    },
    cancel() {
      endpoint.checkNoReplay("cancel()");
      return pending.cancel(cancelled()) && markRead();
    },
  };
  const pattern = `${endpoint.descriptor.name} ${options.source} ${options.tag}`;
  REQUESTS.set(request, { pattern, pending, isGiven: false });
  return request;
}

function sendrecv<T>(endpoint: LoggedEndpoint, data: unknown, options: SendrecvOptions<T>) {
  const incoming = checkSendrecv(options, endpoint.size);
  if (endpoint.channel.isClosed) return quietly(Promise.reject(new RevokedError()));
  const sending = sendChecked(endpoint, data, options);
  const pending = incoming && endpoint.receive<T>("recv", incoming);
  const both = Promise.all([sending, pending?.promise]);
  return quietly(both.then(([, message]) => message ?? blankMessage<T>(-1), (error) => {
    pending?.cancel(error);
    const { value: received } = (pending?.outcome ?? {}) as { value?: Message };
    throw received ? Object.assign(error, { received }) : error;
  }));
}

/** Which requests come first depends on timing, so their indices are logged as a determinant. */
function waitFirst<T>(
  { log }: LoggedEndpoint,
  call: "waitAny" | "waitSome",
  requests: readonly Request<T>[],
) {
  checkRequests(call, requests, isRequest);
  const list = [...requests];
  const known = list.map((request) => REQUESTS.get(request)!);
  // The determinant's key names the requests, because in a replay concurrent async functions may
  // wait in another order.
  const determinant = log.determinants.open(`${known.map(({ pattern }) => pattern)} ${call}`);
  const give = (indices: number[]): number[] => {
    for (const at of indices) known[at].isGiven = true;
    return indices;
  };
  const choose = async (): Promise<number[]> => {
    const open = [...known.keys()].filter((at) => !known[at].isGiven);
    if (open.length === 0) return [];
    const first = open.find((at) => known[at].pending.outcome) ??
      await Promise.race(open.map((at) => known[at].pending.promise.then(() => at, () => at)));
    const arrived = open.filter((at) => "value" in (known[at].pending.outcome ?? {}));
    return give(call === "waitSome" && arrived.length > 0 ? arrived : [first]);
  };
  const read = (index: number): Promise<Message<T> & { index: number }> =>
    list[index].wait().then((message) => ({ ...message, index }), (error) => {
      throw Object.assign(error, { index });
    });
  return quietly(
    Promise.resolve(determinant.outcome ? give(determinant.outcome) : choose()).then((indices) => {
      determinant.record(indices);
      if (indices.length === 0) throw noRequestLeft(call);
      return Promise.all(indices.map(read));
    }),
  );
}
