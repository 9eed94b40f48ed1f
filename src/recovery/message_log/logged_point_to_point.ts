import { ignore } from "../../collectives/call.ts";
import type { SendOptions, SendrecvOptions } from "../../mpi/comm/point_to_point.ts";
import type {
  Message,
  ProbeOptions,
  RecvOptions,
  Request,
  Status,
} from "../../mpi/comm/requests.ts";
import { checkKeys } from "../../mpi/options.ts";
import { quietly } from "../../mpi/promises.ts";
import { arrayTypeOf, isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { checkInteger, show, TruncatedError } from "../../wire/errors.ts";
import { ANY } from "../../wire/ids.ts";
import { MAX_TAG } from "../../wire/limits.ts";
import type { Shape } from "../resilient/comm_descriptor.ts";
import type { Series } from "./collective_log.ts";
import type { Choices } from "./determinants.ts";
import type { Line } from "./log_channel.ts";
import { dataOf, type Letter, payloadBytes, WANTS_RECEIPT } from "./logged_message.ts";
import { type Post, receiptTag } from "./sender_log.ts";

export interface LogParts {
  line: Line;
  choices: Choices;
  post: Post;
  series: Series;
}

interface Receipt<R> {
  promise: Promise<R>;
  outcome?: { value: R } | { error: unknown };
  /** Returns false if it is too late. */
  cancel(reason: unknown): boolean;
}

const REQUESTS = new WeakMap<Request, { pattern: string; end: Promise<unknown> }>();
const PROBE_KEYS = ["source", "tag", "signal"];
const RECV_KEYS = [...PROBE_KEYS, "into"];

/** Puts an array in `into`, and returns the part that it fills. */
export function fill(into: TypedArray | undefined, data: unknown): unknown {
  if (into === undefined) return data;
  if (!isTypedArray(data) || arrayTypeOf(data) !== arrayTypeOf(into) || data.length > into.length) {
    throw new TruncatedError(
      `Cannot receive ${show(data)} into ${show(into)} of ${into.length}`,
      data,
    );
  }
  (into as Uint8Array).set(data as Uint8Array);
  return data.length === into.length ? into : into.subarray(0, data.length);
}

/** The point-to-point calls of a communicator, over the log. */
export class LoggedMessages {
  readonly rank: number;
  readonly size: number;
  readonly #ranks: Map<number, number>;

  constructor(protected readonly shape: Shape, protected readonly parts: LogParts) {
    this.#ranks = new Map(shape.members.map((member, rank) => [member, rank]));
    this.rank = this.#ranks.get(parts.line.lastEpoch.rank)!;
    this.size = shape.members.length;
  }

  send(data: unknown, options: SendOptions): Promise<void> {
    checkKeys("send", options, ["dest", "tag"]);
    return this.put(data, options.dest, checkTag(options.tag));
  }

  ssend(data: unknown, options: SendOptions): Promise<void> {
    checkKeys("ssend", options, ["dest", "tag"]);
    const [dest, tag] = [options.dest, checkTag(options.tag)];
    const sending = this.put(data, dest, tag, WANTS_RECEIPT);
    return quietly(sending.then(() => this.take(dest, receiptTag(tag))).then(ignore));
  }

  recv(options: RecvOptions = {}): Promise<Message> {
    return this.#receive("recv", options).promise;
  }

  irecv(options: RecvOptions = {}): Request {
    const receipt = this.#receive("irecv", options);
    const { unread } = this.parts.post;
    const read = (): boolean => unread.delete(receipt);
    unread.add(receipt);
    const request: Request = {
      wait: () => quietly(receipt.promise.finally(read)),
      test: () => {
        this.#checkUnlogged("test()");
        if (receipt.outcome) read();
        if (receipt.outcome && "error" in receipt.outcome) throw receipt.outcome.error;
        return receipt.outcome?.value;
      },
      cancel: () => {
        this.#checkUnlogged("cancel()");
        return receipt.cancel(new DOMException("The receive was cancelled", "AbortError")) &&
          read();
      },
    };
    const pattern = `${this.shape.name} ${options.source} ${options.tag}`;
    REQUESTS.set(request, { pattern, end: receipt.promise.catch(ignore) });
    return request;
  }

  sendrecv(data: unknown, options: SendrecvOptions): Promise<Message> {
    checkKeys("sendrecv", options, [...RECV_KEYS, "dest", "recvTag"]);
    const { dest, source, tag, recvTag = tag, into, signal } = options;
    const sending = dest === null ? undefined : this.put(data, dest, checkTag(tag));
    const receipt = source === null
      ? undefined
      : this.#receive("recv", { source, tag: recvTag, into, signal });
    return quietly(
      Promise.all([sending, receipt?.promise]).then(
        ([, message]) => message ?? { data: undefined, source: -1, tag: 0, blank: true },
        (error) => {
          receipt?.cancel(error);
          const { value: received } = (receipt?.outcome ?? {}) as { value?: Message };
          throw received ? Object.assign(error, { received }) : error;
        },
      ),
    );
  }

  probe(options: ProbeOptions = {}): Promise<Status> {
    return this.#probe(options).promise;
  }

  iprobe(options: ProbeOptions = {}): Status | undefined {
    this.#checkUnlogged("iprobe()");
    const receipt = this.#probe(options);
    if (receipt.cancel(undefined)) return undefined;
    if ("error" in receipt.outcome!) throw receipt.outcome.error;
    return receipt.outcome!.value;
  }

  waitAny(requests: readonly Request[]): Promise<Message & { index: number }> {
    if (
      !Array.isArray(requests) || requests.length === 0 ||
      !requests.every((one) => REQUESTS.has(one))
    ) {
      throw new TypeError(`waitAny takes an array of what irecv returns, not ${show(requests)}`);
    }
    const list: Request[] = [...requests];
    const known = list.map((request) => REQUESTS.get(request)!);
    // In a replay, concurrent tasks may make their calls in another order.
    const choice = this.parts.choices.open(known.map(({ pattern }) => pattern).join() + " any");
    const ends = known.map(({ end }, index) => end.then(() => index));
    return quietly(
      Promise.race(choice.outcome ?? ends).then(async (index) => {
        choice.record([index]);
        const message = await list[index].wait().catch((error) => {
          throw Object.assign(error, { index });
        });
        return { ...message, index };
      }),
    );
  }

  waitAll(requests: readonly Request[]): Promise<Message[]> {
    return quietly(Promise.all(requests.map((request) => request.wait())));
  }

  protected put(data: unknown, dest: number, tag: number, flags = 0): Promise<void> {
    const { shape, parts: { post, line } } = this;
    const peer = this.peer(dest);
    const obstacle = post.obstacle(shape.members, peer);
    if (obstacle !== undefined) return quietly(Promise.reject(obstacle));
    const isBlank = line.lastEpoch.blanks.has(peer);
    return (isBlank ? undefined : post.send(shape, peer, tag, data, flags)) ?? Promise.resolve();
  }

  protected take(source: number, tag: number): Promise<unknown> {
    return this.#wish(this.peer(source), tag, false, (letter) => letter && dataOf(letter)).promise;
  }

  protected peer(rank: number): number {
    return this.shape.members[checkInteger("A rank", rank, 0, this.size - 1)];
  }

  #receive(call: string, options: RecvOptions): Receipt<Message> {
    checkKeys(call, options, RECV_KEYS);
    const { into } = options;
    if (into !== undefined && !isTypedArray(into)) {
      throw new TypeError(`Cannot receive into ${show(into)}: "into" must be a typed array`);
    }
    return this.#listen(
      options,
      false,
      (letter, source) =>
        letter
          ? { data: fill(into, dataOf(letter)), source, tag: letter.tag }
          : { data: undefined, source, tag: options.tag ?? 0, blank: true },
    );
  }

  #probe(options: ProbeOptions): Receipt<Status> {
    checkKeys("probe", options, PROBE_KEYS);
    return this.#listen(
      options,
      true,
      (letter, source) =>
        letter
          ? { source, tag: letter.tag, bytes: payloadBytes(letter) }
          : { source, tag: options.tag ?? 0, bytes: 0, blank: true },
    );
  }

  #listen<R>({ source, tag, signal }: ProbeOptions, peeks: boolean, read: Reader<R>): Receipt<R> {
    if (signal !== undefined) this.#checkUnlogged("a signal");
    const peer = source === undefined ? ANY : this.peer(source);
    const receipt = this.#wish(peer, tag === undefined ? ANY : checkTag(tag), peeks, read);
    if (signal === undefined) return receipt;
    const onAbort = (): boolean => receipt.cancel(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener("abort", onAbort);
    receipt.promise.catch(ignore).then(() => signal.removeEventListener("abort", onAbort));
    return receipt;
  }

  #wish<R>(source: number, tag: number, peeks: boolean, read: Reader<R>): Receipt<R> {
    const { shape: { name: view, members }, parts: { post, line } } = this;
    const { promise, resolve, reject } = Promise.withResolvers<R>();
    const receipt: Receipt<R> = { promise: quietly(promise), cancel: () => false };
    const failed = (error: unknown): void => reject((receipt.outcome = { error }).error);
    const matched = (letter: Letter | undefined, from: number): void => {
      try {
        resolve((receipt.outcome = { value: read(letter, this.#ranks.get(from)!) }).value);
      } catch (error) {
        failed(error);
      }
    };
    const obstacle = post.obstacle(members, source);
    if (obstacle !== undefined) failed(obstacle);
    else if (line.lastEpoch.blanks.has(source)) matched(undefined, source);
    else {
      const wish = post.receive({ view, members, source, tag, peeks, matched, failed });
      receipt.cancel = (reason) => post.inbox.wishes.delete(wish) && (failed(reason), true);
    }
    return receipt;
  }

  #checkUnlogged(what: string): void {
    if (!this.parts.line.replays) return this.parts.line.poll();
    throw new TypeError(`Cannot use ${what} under rollback "local": a replay could not repeat it`);
  }
}

/** There is no letter if the source is a blank. */
type Reader<R> = (letter: Letter | undefined, source: number) => R;

function checkTag(tag: unknown = 0): number {
  return checkInteger("A tag", tag, 0, MAX_TAG);
}
