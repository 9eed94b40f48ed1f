/** The point-to-point calls of a logged communicator. `PointToPoint` documents each of them. */
import { ignore } from "../../collectives/call.ts";
import {
  checkReceive,
  checkRequests,
  checkTag,
  SEND_KEYS,
  SENDRECV_KEYS,
} from "../../mpi/arguments.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { SendOptions, SendrecvOptions } from "../../mpi/comm/point_to_point.ts";
import {
  blankMessage,
  cancelled,
  type Message,
  type RecvOptions,
  type Request,
} from "../../mpi/comm/requests.ts";
import { checkKeys } from "../../mpi/options.ts";
import { quietly } from "../../mpi/promises.ts";
import type { Choices } from "./determinants.ts";
import type { LoggedEndpoint, PendingReceive } from "./logged_endpoint.ts";
import { WANTS_RECEIPT } from "./logged_message.ts";
import { receiptTag } from "./sender_log.ts";

type Calls = Pick<
  Communicator,
  "send" | "ssend" | "recv" | "irecv" | "sendrecv" | "probe" | "iprobe" | "waitAny" | "waitAll"
>;

/** For each request, what it asked for and a promise that resolves when it ends in any way. */
const REQUESTS = new WeakMap<object, { pattern: string; end: Promise<unknown> }>();
const isRequest = <T>(item: unknown): item is Request<T> => REQUESTS.has(item as object);

export function pointToPointCalls(endpoint: LoggedEndpoint, choices: Choices): Calls {
  const send = (data: unknown, options: SendOptions, flags = 0): Promise<void> => {
    checkKeys("send", options, SEND_KEYS);
    return endpoint.send(data, options.dest, checkTag(options.tag), flags);
  };
  const ssend = (data: unknown, options: SendOptions): Promise<void> => {
    const sending = send(data, options, WANTS_RECEIPT);
    const { dest, tag = 0 } = options;
    return quietly(sending.then(() => endpoint.receiveInternal(dest, receiptTag(tag))));
  };
  const waitAll = <T>(requests: readonly Request<T>[]): Promise<Message<T>[]> =>
    quietly(Promise.all(checkRequests("waitAll", requests, isRequest<T>).map((one) => one.wait())));
  return {
    send: (data, options) => endpoint.checked(() => send(data, options)),
    ssend: (data, options) => endpoint.checked(() => ssend(data, options)),
    recv: (options = {}) => endpoint.checked(() => endpoint.receive("recv", options).promise),
    irecv: (options = {}) => irecv(endpoint, options),
    sendrecv: (data, options) => endpoint.checked(() => sendrecv(endpoint, data, options)),
    probe: (options = {}) => endpoint.checked(() => endpoint.probe("probe", options).promise),
    iprobe(options = {}) {
      endpoint.checkNoReplay("iprobe()");
      const pending = endpoint.probe("iprobe", options);
      return pending.cancel(undefined) ? undefined : resultOf(pending);
    },
    waitAny: (requests) => endpoint.checked(() => waitAny(choices, requests)),
    waitAll: (requests) => endpoint.checked(() => waitAll(requests)),
  };
}

/** The result if there is one yet. Throws if the operation has failed. */
function resultOf<R>({ outcome }: PendingReceive<R>): R | undefined {
  if (outcome && "error" in outcome) throw outcome.error;
  return outcome?.value;
}

/** A request counts as under way, and so forbids a checkpoint, until the body has seen its end. */
function irecv<T>(endpoint: LoggedEndpoint, options: RecvOptions<T>): Request<T> {
  const pending = endpoint.receive("irecv", options);
  const markRead = (): boolean => endpoint.post.unread.delete(pending);
  endpoint.post.unread.add(pending);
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
  const pattern = `${endpoint.shape.name} ${options.source} ${options.tag}`;
  REQUESTS.set(request, { pattern, end: pending.promise.catch(ignore) });
  return request;
}

function sendrecv<T>(endpoint: LoggedEndpoint, data: unknown, options: SendrecvOptions<T>) {
  checkKeys("sendrecv", options, SENDRECV_KEYS);
  const { dest, source, tag, recvTag = tag, into, signal } = options;
  const incoming = source === null ? undefined : { source, tag: recvTag, into, signal };
  // A wrong argument of the receive must be found before the message has been sent.
  if (incoming) checkReceive(incoming, endpoint.size);
  const sending = dest === null ? undefined : endpoint.send(data, dest, checkTag(tag));
  const pending = incoming && endpoint.receive<T>("sendrecv", incoming);
  const both = Promise.all([sending, pending?.promise]);
  return quietly(both.then(([, message]) => message ?? blankMessage<T>(-1), (error) => {
    pending?.cancel(error);
    const { value: received } = (pending?.outcome ?? {}) as { value?: Message };
    throw received ? Object.assign(error, { received }) : error;
  }));
}

/** Which request comes first depends on timing, so the index is logged as a determinant. */
function waitAny<T>(choices: Choices, requests: readonly Request<T>[]) {
  const list = checkRequests("waitAny", requests, isRequest<T>);
  const known = list.map((request) => REQUESTS.get(request)!);
  // The key names the requests, because in a replay concurrent tasks may call in another order.
  const choice = choices.open(known.map(({ pattern }) => pattern).join() + " any");
  const first = Promise.race(choice.outcome ?? known.map(({ end }, at) => end.then(() => at)));
  return quietly(first.then(async (index) => {
    choice.record([index]);
    const message = await list[index].wait().catch((error) => {
      throw Object.assign(error, { index });
    });
    return { ...message, index };
  }));
}
