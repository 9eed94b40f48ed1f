/** Turns the ranks and options of one communicator into sends and receives of the sender log. */
import { ignore } from "../../collectives/call.ts";
import { checkRank, checkReceive, PROBE_KEYS, RECV_KEYS } from "../../mpi/arguments.ts";
import {
  blankMessage,
  blankStatus,
  type Message,
  type ProbeOptions,
  type RecvOptions,
  type Status,
} from "../../mpi/comm/requests.ts";
import { checkKeys } from "../../mpi/options.ts";
import { quietly } from "../../mpi/promises.ts";
import { arrayTypeOf, copyInto, isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { show, TruncatedError } from "../../wire/errors.ts";
import { ANY } from "../../wire/ids.ts";
import type { Shape } from "../resilient/comm_descriptor.ts";
import type { Line } from "./log_channel.ts";
import { dataOf, type Letter, payloadBytes } from "./logged_message.ts";
import type { Post } from "./sender_log.ts";

/** A receive or probe that has been started. */
export interface PendingReceive<R> {
  promise: Promise<R>;
  /** Set as soon as the operation ends, so that it can be polled. */
  outcome?: { value: R } | { error: unknown };
  /** Fails the operation with `reason`. Returns false if it has already ended. */
  cancel(reason: unknown): boolean;
}

/** Makes an operation's result from the message that matched. A blank source has no message. */
type Reader<R> = (letter: Letter | undefined, source: number) => R;

/** Copies a received array to `into`, and returns the part that it fills. Fails as a plain `recv`. */
export function fill(into: TypedArray | undefined, data: unknown): unknown {
  if (into === undefined) return data;
  if (!isTypedArray(data) || arrayTypeOf(data) !== arrayTypeOf(into)) {
    const error = new TypeError(`The message is ${show(data)}, but "into" is ${show(into)}`);
    throw Object.defineProperty(error, "data", { value: data });
  }
  if (data.length > into.length) {
    const text = `The message has ${data.length} elements, but "into" has room for ${into.length}`;
    throw new TruncatedError(text, data);
  }
  copyInto(into, data);
  return data.length === into.length ? into : into.subarray(0, data.length);
}

export class LoggedEndpoint {
  readonly rank: number;
  readonly size: number;
  /** From a rank of the job to its rank in this communicator. */
  private readonly ranks: Map<number, number>;

  constructor(readonly shape: Shape, readonly line: Line, readonly post: Post) {
    this.ranks = new Map(shape.members.map((member, rank) => [member, rank]));
    this.rank = this.ranks.get(line.lastEpoch.rank)!;
    this.size = shape.members.length;
  }

  /** Reports a wrong argument as the plain communicator does: by a rejection that cannot be lost. */
  checked<R>(call: () => Promise<R>): Promise<R> {
    try {
      return call();
    } catch (error) {
      return this.line.lastEpoch.control.misuse(error);
    }
  }

  /** The tag is not checked, because collectives and `ssend` use negative ones. */
  send(data: unknown, dest: number, tag: number, flags = 0): Promise<void> {
    const { shape, post, line } = this;
    const peer = shape.members[checkRank("send to", dest, this.size)];
    const obstacle = post.obstacle(shape.members, peer);
    if (obstacle !== undefined) return quietly(Promise.reject(obstacle));
    const isBlank = line.lastEpoch.blanks.has(peer);
    return (isBlank ? undefined : post.send(shape.name, peer, tag, data, flags)) ??
      Promise.resolve();
  }

  /** Receives the data of a message that has one of the log's own, negative tags. */
  receiveInternal<T>(source: number, tag: number): Promise<T> {
    const read: Reader<T> = (letter) => (letter && dataOf(letter)) as T;
    return this.start(this.shape.members[source], tag, false, read).promise;
  }

  receive<T>(call: string, options: RecvOptions<T>): PendingReceive<Message<T>> {
    checkKeys(call, options, RECV_KEYS);
    const { into } = options;
    return this.listen(options, false, (letter, source) => {
      if (letter === undefined) return blankMessage(source, options.tag);
      return { data: fill(into, dataOf(letter)) as T, source, tag: letter.tag };
    });
  }

  probe(call: string, options: ProbeOptions): PendingReceive<Status> {
    checkKeys(call, options, PROBE_KEYS);
    return this.listen(options, true, (letter, source) => {
      if (letter === undefined) return blankStatus(source, options.tag);
      return { source, tag: letter.tag, bytes: payloadBytes(letter) };
    });
  }

  /** Refuses, under local rollback, a call whose result depends on timing and is not logged. */
  checkNoReplay(what: string): void {
    if (!this.line.replays) return this.line.poll();
    throw new TypeError(`Cannot use ${what} under rollback "local": a replay could not repeat it`);
  }

  private listen<R>(options: ProbeOptions, peeks: boolean, read: Reader<R>): PendingReceive<R> {
    const { source, tag, signal } = options;
    if (signal !== undefined) this.checkNoReplay("a signal");
    checkReceive(options, this.size);
    const peer = source === undefined ? ANY : this.shape.members[source];
    const pending = this.start(peer, tag ?? ANY, peeks, read);
    if (signal === undefined) return pending;
    const onAbort = (): boolean => pending.cancel(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener("abort", onAbort);
    pending.promise.catch(ignore).then(() => signal.removeEventListener("abort", onAbort));
    return pending;
  }

  private start<R>(
    source: number,
    tag: number,
    peeks: boolean,
    read: Reader<R>,
  ): PendingReceive<R> {
    const { shape: { name: view, members }, post, line } = this;
    const { promise, resolve, reject } = Promise.withResolvers<R>();
    const pending: PendingReceive<R> = { promise: quietly(promise), cancel: () => false };
    const failed = (error: unknown): void => reject((pending.outcome = { error }).error);
    const matched = (letter: Letter | undefined, from: number): void => {
      try {
        resolve((pending.outcome = { value: read(letter, this.ranks.get(from)!) }).value);
      } catch (error) {
        failed(error);
      }
    };
    const obstacle = post.obstacle(members, source);
    if (obstacle !== undefined) failed(obstacle);
    else if (line.lastEpoch.blanks.has(source)) matched(undefined, source);
    else {
      const wish = post.receive({ view, members, source, tag, peeks, matched, failed });
      pending.cancel = (reason) => post.inbox.wishes.delete(wish) && (failed(reason), true);
    }
    return pending;
  }
}
