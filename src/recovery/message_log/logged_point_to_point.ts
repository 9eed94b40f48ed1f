/** The point-to-point calls of a logged communicator. `PointToPoint` documents each of them. */
import { ignore } from "../../collectives/call.ts";
import { checkRequests, checkSend, checkSendrecv } from "../../mpi/arguments.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type {
  Message,
  RecvOptions,
  Request,
  SendOptions,
  SendrecvOptions,
} from "../../mpi/comm/messages.ts";
import { blankMessage, cancelled } from "../../mpi/comm/requests.ts";
import { quietly } from "../../mpi/promises.ts";
import type { LoggedEndpoint, PendingReceive } from "./logged_endpoint.ts";
import { WANTS_RECEIPT } from "./logged_message.ts";
import { receiptTag } from "./sender_log.ts";

/** For each request, what it asked for and a promise that resolves when it ends in any way. */
const REQUESTS = new WeakMap<object, { pattern: string; end: Promise<unknown> }>();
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
    waitAny: (requests) => endpoint.checked(() => waitAny(endpoint, requests)),
    waitAll: (requests) => endpoint.checked(() => waitAll(requests)),
  } satisfies Partial<Communicator>;
}

function send(endpoint: LoggedEndpoint, data: unknown, options: SendOptions, flags = 0) {
  checkSend(options, endpoint.size);
  return endpoint.send(data, options.dest, options.tag ?? 0, flags);
}

/** The receiver sends a receipt when a receive has matched the message. */
function ssend(endpoint: LoggedEndpoint, data: unknown, options: SendOptions): Promise<void> {
  const sending = send(endpoint, data, options, WANTS_RECEIPT);
  const { dest, tag = 0 } = options;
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
  REQUESTS.set(request, { pattern, end: pending.promise.catch(ignore) });
  return request;
}

function sendrecv<T>(endpoint: LoggedEndpoint, data: unknown, options: SendrecvOptions<T>) {
  const incoming = checkSendrecv(options, endpoint.size);
  const { dest, tag = 0 } = options;
  const sending = dest === null ? undefined : endpoint.send(data, dest, tag);
  const pending = incoming && endpoint.receive<T>("recv", incoming);
  const both = Promise.all([sending, pending?.promise]);
  return quietly(both.then(([, message]) => message ?? blankMessage<T>(-1), (error) => {
    pending?.cancel(error);
    const { value: received } = (pending?.outcome ?? {}) as { value?: Message };
    throw received ? Object.assign(error, { received }) : error;
  }));
}

/** Which request comes first depends on timing, so the index is logged as a determinant. */
function waitAny<T>({ log }: LoggedEndpoint, requests: readonly Request<T>[]) {
  checkRequests("waitAny", requests, isRequest);
  const list = [...requests];
  const known = list.map((request) => REQUESTS.get(request)!);
  // The key names the requests, because in a replay concurrent tasks may call in another order.
  const determinant = log.determinants.open(known.map(({ pattern }) => pattern).join() + " any");
  const first = Promise.race(determinant.outcome ?? known.map(({ end }, at) => end.then(() => at)));
  return quietly(first.then(async (index) => {
    determinant.record([index]);
    const received = await list[index].wait().catch((error) => {
      throw Object.assign(error, { index });
    });
    return { ...received, index };
  }));
}
